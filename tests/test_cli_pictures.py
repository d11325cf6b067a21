"""The picture commands and their files; streaming, chunks and the self-check."""

import functools
import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import skimage.data
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import gpurecon
from gpurecon._cli import timings
from gpurecon._cli.picture_job import read_shifts
from gpurecon._files import pictures, tables, writing

from .reference import rms
from .surveys import survey

GREY = skimage.data.camera()[100:140, 200:250]
COLOUR = skimage.data.astronaut()[60:90, 200:240]


@pytest.mark.parametrize("suffix", ["png", "tif", "nii.gz", "nc", "zarr", "npy"])
@pytest.mark.parametrize(
    "pixels",
    [GREY, COLOUR, GREY * np.uint16(255), COLOUR * np.uint16(251)],
    ids=["grey", "colour", "grey 16", "colour 16"],
)
def test_formats_keep_every_value(cli, pixels, suffix):
    (cli.folder / "in.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    for _ in range(2):  # the second time over an existing output
        cli("resize", "in.png", "-o", f"out.{suffix}", "--factor", 1, "--dtype", pixels.dtype)
    result = pictures.read_picture(cli.folder / f"out.{suffix}").values
    if suffix == "nii.gz":
        result = result.squeeze().swapaxes(0, 1)
    assert result.dtype == pixels.dtype
    assert_array_equal(result, pixels)


def test_integers_are_rounded_and_saturated(cli):
    step = np.repeat([[0, 255]], 4, axis=1).repeat(3, axis=0).astype("u1")
    Image.fromarray(step).save("in.png")
    cli("resize", "in.png", "-o", "out.png", "--factor", 3, "--plot", "figure.png")
    exact = gpurecon.resize(step, (9, 24))
    assert exact.min() < -1 < 256 < exact.max()
    assert_array_equal(Image.open("out.png"), np.clip(np.rint(exact), 0, 255))


def test_palettes_and_exif_orientation(cli):
    palette = Image.fromarray(COLOUR).quantize(16)
    palette.save("palette.png")
    assert_array_equal(pictures.read_picture(cli.folder / "palette.png"), palette.convert("RGB"))
    for turn in range(1, 9):
        exif = Image.Exif()
        exif[0x0112] = turn
        Image.fromarray(GREY).save("shallow.png", exif=exif)
        Image.fromarray(GREY.astype("u2")).save("deep.png", exif=exif)
        assert_array_equal(
            pictures.read_picture(cli.folder / "deep.png"),
            pictures.read_picture(cli.folder / "shallow.png"),
        )
    Image.fromarray(GREY).save("photo.JPG", exif=exif, quality=99)
    assert (
        rms(pictures.read_picture(cli.folder / "photo.JPG").values - np.rot90(GREY).astype(float))
        < 2
    )


def test_voxel_sizes_follow_resizing(cli, rng):
    volume = rng.random((4, 6, 8)).astype("f4")
    tifffile.imwrite(
        "in.tif",
        volume,
        imagej=True,
        resolution=(10, 5),
        metadata={"spacing": 0.5, "unit": "um", "axes": "ZYX"},
    )
    cli("resize", "in.tif", "-o", "out.tif", "--factor", "2,1,0.5")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.25, "um")
        assert file.pages.first.resolution == pytest.approx((5, 5))
        assert_allclose(file.asarray(), gpurecon.resize(volume, (8, 6, 4)))
    affine = np.array([[0, -2, 0, 10], [1.5, 0, 0, -7], [0, 0, 3, 1], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(volume, affine), "in.nii")
    cli("resize", "in.nii", "-o", "out.nii", "--factor", 2)
    corner = (-0.5, -0.5, -0.5, 1)
    assert_allclose(nibabel.load("out.nii").affine @ corner, affine @ corner)
    assert nibabel.load("out.nii").header.get_zooms() == (0.75, 1, 1.5)
    xr.Dataset(
        {"a": (("lat", "lon"), GREY), "b": (("lat", "lon"), GREY)}, {"lat": 50 - np.arange(40.0)}
    ).to_netcdf("in.nc")
    assert "--variable" in cli.fails("resize", "in.nc", "-o", "out.nc", "--factor", 0.5)
    cli("resize", "in.nc", "-o", "out.nc", "--factor", 0.5, "--variable", "b")
    assert_allclose(xr.load_dataset("out.nc").b.lat, 49.5 - 2 * np.arange(20))


def test_inpaint_by_mask_alpha_or_value(cli, rng):
    holes = rng.random(COLOUR.shape[:2]) < 0.2
    expected = np.clip(np.rint(gpurecon.inpaint(COLOUR, holes, channel_axis=-1)), 0, 255)
    Image.fromarray(np.where(holes[..., None], np.uint8(1), COLOUR)).save("in.png")
    Image.fromarray(holes).save("mask.png")
    Image.fromarray(np.dstack([COLOUR, 255 * ~holes]).astype("u1")).save("alpha.png")
    for arguments in (("in.png", "--mask", "mask.png"), ("in.png", "--missing", 1), ("alpha.png",)):
        assert f"{holes.sum()} filled" in cli(
            "inpaint", *arguments, "-o", "out.png", "--plot", "figure.png"
        )
        assert_array_equal(np.asarray(Image.open("out.png"))[..., :3], expected)
    assert np.asarray(Image.open("out.png"))[..., 3].min() == 255


def test_deconvolve_and_superresolve(cli):
    psf = np.outer([1, 2, 1], [1, 2, 1])
    blurred = ndimage.convolve(GREY / 16, psf)
    np.save("in.npy", blurred)
    np.savetxt("psf.csv", psf, delimiter=",")
    assert "regularization" in cli(
        "deconvolve", "in.npy", "--psf", "psf.csv", "-o", "out.npy", "--method", "dual"
    )
    assert_allclose(np.load("out.npy"), gpurecon.deconvolve(blurred, psf, method="dual"))
    frames = np.rint([blurred[i::2, j::2] for i, j in np.ndindex(2, 2)]).astype("u1")
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    for k, frame in enumerate(frames):
        Image.fromarray(frame).save(f"{k}.png")
    for inputs in (["stack.tif"], [f"{k}.png" for k in range(4)]):
        assert "4, shifted" in cli(
            "superresolve", *inputs, "--factor", 2, "-o", "out.tif", "--plot", "figure.png"
        )
        assert_allclose(tifffile.imread("out.tif"), gpurecon.superresolve(frames, 2))


def huge_headers():
    array = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        array, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    png = bytearray(imagecodecs.png_encode(np.ascontiguousarray(GREY)))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    return {"in.npy": array.getvalue(), "in.png": png, "in.nii": header.binaryblock + bytes(4)}


def test_files_that_ask_for_too_much_or_are_damaged(cli):
    for name, content in huge_headers().items():
        (cli.folder / name).write_bytes(content)
        assert "too large" in cli.fails("resize", name, "-o", "out.npy", "--factor", 1)
    zarr.create_array("in.zarr", shape=(10**6, 10**6), dtype="f8")
    assert "too large" in cli.fails("resize", "in.zarr", "-o", "out.npy", "--factor", 1)
    np.save("in.npy", np.array([print], object))
    assert "allow_pickle" in cli.fails("resize", "in.npy", "-o", "out.npy", "--factor", 1)
    for suffix in ("png", "jpg", "tif", "nii", "nc", "npy"):
        (cli.folder / f"bad.{suffix}").write_bytes(b"rubbish" * 100)
        assert f"cannot read bad.{suffix}" in cli.fails(
            "resize", f"bad.{suffix}", "-o", "out.npy", "--factor", 1
        )


def test_an_interrupted_run_leaves_the_output(cli, monkeypatch):
    def interrupted(dataset, path):
        path.write_text("half")
        raise KeyboardInterrupt

    np.save("in.npy", GREY)
    (cli.folder / "out.npy").write_text("precious")
    monkeypatch.setitem(writing._WRITERS, ".npy", interrupted)
    assert (
        cli.run(["resize", "in.npy", "-o", "out.npy", "--factor", 2, "--plot", "figure.png"])[0]
        == 130
    )
    assert sorted(path.name for path in cli.folder.iterdir()) == ["in.npy", "out.npy"]
    assert (cli.folder / "out.npy").read_text() == "precious"


def test_a_table_larger_than_memory_is_streamed(cli, monkeypatch, rng):
    points = rng.random((30_000, 2)) ** (1, 0.1)
    np.savetxt("in.xyz", np.c_[points, np.sin(5 * points[:, 0])], "%.6f")
    monkeypatch.setattr(tables, "PIECE_BYTES", 100_000)
    options = ["--shape", 20, "--smoothing", 1e-3, "--tol", 1e-9, "--max-distance", 0.03]
    assert "streamed" not in cli("grid", "in.xyz", "-o", "whole.npy", *options)
    assert "streamed" in cli("grid", "in.xyz", "-o", "out.npy", "--memory-limit", 2e6, *options)
    assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-7)
    assert np.isnan(np.load("out.npy")).any()


@pytest.mark.slow
def test_chunks_start_a_local_cluster(cli):
    points, values, _ = survey("even", 40)
    np.save("in.npy", np.c_[points[:, ::-1], values])
    assert "4 tiles" in cli(
        "grid", "in.npy", "-o", "out.zarr", "--shape", 41, "--smoothing", 1, "--chunks", 20
    )
    grid = xr.open_zarr("out.zarr", consolidated=False).value
    assert_allclose(grid, gpurecon.reconstruct(points, values, 41, smoothing=1), atol=2e-3)
    threads = ["--chunks", 30, "--scheduler", "threads"]
    cli("resize", "out.zarr", "-o", "large.npy", "--factor", 2, *threads)
    assert_allclose(np.load("large.npy"), gpurecon.resize(grid.values, 82), atol=1e-12)
    np.save("psf.npy", np.ones((3, 3)))
    assert "noise" in cli("deconvolve", "large.npy", "--psf", "psf.npy", "-o", "sharp.nc", *threads)
    assert xr.load_dataarray("sharp.nc").shape == (82, 82)


def test_the_report_has_the_checks_and_the_timings(cli, monkeypatch):
    monkeypatch.setattr(timings, "table", functools.partial(timings.table, size=1e-3))
    cli("info", "--report", "report.md")
    report = (cli.folder / "report.md").read_text()
    assert "FAILED" not in report
    assert "ok     resize" in report
    assert report.count("\n| ") == 6


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.25,-1.5\n2,1e-3\n", "ascii"),
        ("Measured shifts\r\ny;x\r\n0,25;-1,5\r\n;\r\n2;1e-3;\r\n", "utf-8-sig"),
        ("0,25\t−1,5\n2\t0,001\n", "utf-16"),
        ("# y x\n 0,25  -1,5\n2 0,001", "ascii"),
        ('dx, dy\n"-1.5", "0.25"\n.001, 2\n', "ascii"),
    ],
)
def test_a_text_matrix_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (path := tmp_path / "shifts.csv").write_bytes(text.encode(encoding))
    assert read_shifts(path).tolist() == [[0.25, -1.5], [2, 0.001]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3\n", "line 2 has 1 numbers"),
        ("1,2\n3,x\n", "line 2: 'x' is not a number"),
        ("1,2\n#DIV/0!,4\n", "line 2: '#DIV/0!' is not a number"),
        ("1,234;2\n", "fraction or thousands"),
        ("", "no numbers"),
    ],
)
def test_a_bad_text_matrix_is_named(cli, text, message):
    np.save("in.npy", np.ones((8, 8)))
    Path("psf.txt").write_text(text)
    assert message in cli.fails("deconvolve", "in.npy", "--psf", "psf.txt", "-o", "out.npy")


def test_inpaint_takes_covariates_and_limits(cli, rng):
    other_day = rng.random((20, 20))
    holed = np.where(rng.random((20, 20)) < 0.3, np.nan, 2 * other_day + 1)
    np.save("holed.npy", holed)
    np.save("other.npy", other_day)
    cli("inpaint", "holed.npy", "--covariates", "other.npy", "-o", "out.npy")
    assert np.allclose(np.load("out.npy"), 2 * other_day + 1, atol=1e-3)
    cli("inpaint", "holed.npy", "--limits", ",2", "-o", "out.npy")
    assert np.load("out.npy")[np.isnan(holed)].max() <= 2
