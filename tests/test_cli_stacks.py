"""Microscopy and medical files keep their axes and sizes; and no output destroys anything."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import gpurecon

RAMP = np.arange(12 * 16, dtype="u1").reshape(12, 16)


def hyperstack(name, pixels, axes, size=0.2, **notes):
    notes = {"axes": axes, "unit": "\\u00B5m", "spacing": 1.5} | notes
    tifffile.imwrite(
        name, pixels.astype("f4"), imagej=True, resolution=(1 / size,) * 2, metadata=notes
    )
    return name


def ome_pixels(name):
    with tifffile.TiffFile(name) as file:
        return [
            own.attrib
            for own in ElementTree.fromstring(file.ome_metadata).iter()
            if own.tag.endswith("Pixels")
        ]


def test_a_hyperstack_keeps_its_axes_in_every_format(cli, rng):
    pixels = rng.random((3, 5, 2, 12, 16)).astype("f4")
    expected = gpurecon.resize(pixels, (10, 24, 32), axes=(1, 3, 4))
    hyperstack("in.tif", pixels, "TZCYX", finterval=2.0)
    for through in ("a.tif", "a.ome.tif", "a.ome.zarr", "a.nc", "a.zarr", "a.nii"):
        cli("resize", "in.tif", "--factor", 2, "-o", through)
        cli("resize", through, "--factor", 1, "-o", "out.tif")
        with tifffile.TiffFile("out.tif") as file:
            notes = file.imagej_metadata
            assert (file.series[0].axes, notes["finterval"], notes["spacing"]) == ("TZCYX", 2, 0.75)
            assert notes["unit"] in ("um", "micron", "micrometer")
            assert file.pages.first.resolution == pytest.approx((10, 10))
            assert_allclose(file.asarray(), expected, atol=1e-5)
    (ome,) = ome_pixels("a.ome.tif")
    assert [float(ome[key]) for key in ("SizeT", "SizeZ", "SizeC", "PhysicalSizeZ")] == [
        3,
        10,
        2,
        0.75,
    ]
    group = zarr.open_group("a.ome.zarr")
    (pyramid,) = group.attrs["multiscales"]
    assert "".join(axis["name"] for axis in pyramid["axes"]) == "tczyx"
    assert_allclose(
        pyramid["datasets"][0]["coordinateTransformations"][0]["scale"], [2, 1, 0.75, 0.1, 0.1]
    )
    assert json.loads(Path("a.ome.zarr/0/.zarray").read_text())["dimension_separator"] == "/"


def test_ome_zarr_by_its_group_or_a_level(cli):
    group = zarr.open_group("in.zarr", mode="w")
    group.create_array("s0", data=RAMP)
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [4, 8]}]}
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    for name in ("in.zarr", "in.zarr/s0"):
        cli("resize", name, "--factor", 2, "-o", "out.nc")
        assert_allclose(xr.load_dataarray("out.nc").x[:2], [-2, 2])


def test_separate_images_stay_apart(cli):
    sizes = {"axes": "YX", "PhysicalSizeX": 200, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.4}
    for name, last in (("alike.ome.tif", RAMP * 0), ("unlike.ome.tif", RAMP[:6])):
        with tifffile.TiffWriter(name) as file:
            for pixels in (RAMP, last):
                file.write(pixels, metadata=dict(sizes))
    cli("resize", "alike.ome.tif", "--factor", 2, "-o", "out.tif")
    assert [(own["SizeZ"], float(own["PhysicalSizeY"])) for own in ome_pixels("out.tif")] == [
        ("1", pytest.approx(200))
    ] * 2
    assert not tifffile.imread("out.tif", series=1).any()
    assert "--series" in cli.warns("resize", "unlike.ome.tif", "--factor", 1, "-o", "out.npy")
    cli("resize", "unlike.ome.tif", "--factor", 1, "--series", 1, "-o", "out.npy")
    assert_array_equal(np.load("out.npy"), RAMP[:6])


def test_a_tiff_looks_as_it_did(cli):
    grey = np.repeat(np.arange(256, dtype="u2")[None] * 257, 3, axis=0)
    tifffile.imwrite("white.tif", 255 - RAMP, photometric="miniswhite")
    tifffile.imwrite("turned.tif", np.rot90(RAMP), extratags=[(274, "H", 1, 6)])
    tifffile.imwrite("palette.tif", RAMP, photometric="palette", colormap=grey)
    for name in ("white.tif", "turned.tif", "palette.tif"):
        cli("resize", name, "--factor", 1, "--dtype", "uint8", "-o", "out.tif")
        assert_array_equal(Image.open("out.tif").convert("L"), RAMP)


def test_a_grey_key_is_missing_and_lost_range_is_told(cli):
    Image.fromarray(RAMP).save("in.png", transparency=37)
    assert "1 filled" in cli("inpaint", "in.png", "-o", "out.png")
    Image.fromarray(RAMP.astype("u2") * 200).save("deep.png")
    assert "beyond" in cli.warns("resize", "deep.png", "--factor", 2, "-o", "out.jpg")
    np.save("faint.npy", RAMP / 200)
    assert "2 levels" in cli.warns("resize", "faint.npy", "--factor", 2, "-o", "out.png")


@pytest.mark.parametrize("shape", [(6, 5, 4), (6, 5, 1), (6, 5, 4, 3), (6, 5, 4, 1, 3)])
def test_nifti_keeps_both_affines_and_its_further_axes(cli, rng, shape):
    scanner, atlas = np.diag([2.0, 2, 3, 1]), np.diag([-2.0, 2, 3, 1]) + np.eye(4, k=3) * 90
    volume = nibabel.Nifti1Image(rng.random(shape), None)
    volume.set_qform(scanner, 1)
    volume.set_sform(atlas, 4)
    nibabel.save(volume, "in.nii.gz")
    cli("resize", "in.nii.gz", "--factor", 2, "-o", "out.nii.gz")
    result, corner = nibabel.load("out.nii.gz"), (-0.5, -0.5, -0.5, 1)
    assert result.shape == (*np.multiply(2, shape[:3]), *shape[3:])
    for (form, code), before, old_code in (
        (result.get_qform(True), scanner, 1),
        (result.get_sform(True), atlas, 4),
    ):
        assert code == old_code
        assert_allclose(form @ corner, before @ corner, atol=1e-5)
        assert_allclose(form[:3, :3], before[:3, :3] / 2, atol=1e-5)


def test_a_mask_is_matched_by_its_axes(cli, rng):
    values, marked = rng.random((6, 6, 6)), np.zeros((6, 6, 6), "u1")
    marked[:2, :, 0] = 1  # x, y, z
    nibabel.save(nibabel.Nifti1Image(values, np.diag([2, 2, 3, 1])), "in.nii")
    tifffile.imwrite("mask.tif", marked.T, imagej=True, metadata={"axes": "ZYX"})
    mask = nibabel.Nifti1Image(marked, np.diag([2, 2, 3, 1]))
    nibabel.save(mask.as_reoriented([[1, -1], [2, 1], [0, -1]]), "mask.nii")
    for name in ("mask.tif", "mask.nii"):
        cli("inpaint", "in.nii", "--mask", name, "-o", "out.nii")
        assert_array_equal(nibabel.load("out.nii").get_fdata() != values, marked)


def test_mrc(cli, rng):
    with mrcfile.new("in.mrc", rng.random((4, 6, 8)).astype("f4")) as file:
        file.voxel_size = (2, 2, 5)
    cli("resize", "in.mrc", "--factor", 2, "-o", "out.mrc")
    assert mrcfile.validate("out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert (file.voxel_size.item(), file.header.origin.item()) == (
            (1, 1, 2.5),
            (-0.5, -0.5, -1.25),
        )
        assert_allclose(file.data, gpurecon.resize(mrcfile.read("in.mrc"), (8, 12, 16)))


def spot(shape, width):
    kernel = np.zeros(shape)
    kernel[tuple(n // 2 for n in shape)] = 1
    return ndimage.gaussian_filter(kernel, width)


def test_each_channel_and_moment_is_deconvolved_with_its_psf(cli, rng):
    psfs = [spot((5, 9, 9), width) for width in (0.8, 1.3)]
    pixels = rng.random((2, 6, 2, 16, 16)).astype("f4")
    hyperstack("in.tif", pixels, "TZCYX")
    hyperstack("both.tif", np.stack(psfs, axis=1), "ZCYX")
    apart = [word for k in range(2) for word in ("--psf", hyperstack(f"{k}.tif", psfs[k], "ZYX"))]
    options = {"method": "richardson-lucy", "iterations": 3, "boundary": "free"}
    expected = gpurecon.deconvolve(pixels, psfs, channel_axis=2, time_axis=0, **options)
    for given in (
        ["--psf", "both.tif"],
        apart,
        [*apart, "--chunks", 16, "--scheduler", "synchronous"],
    ):
        cli(
            "deconvolve",
            "in.tif",
            *given,
            *(f"--{k}={v}" for k, v in options.items()),
            "-o",
            "out.tif",
        )
        assert_allclose(tifffile.imread("out.tif"), expected, rtol=1e-4)


def test_a_measured_psf_is_made_ready(cli, rng):
    image = ndimage.gaussian_filter(100.0 * (rng.random((40, 40)) < 0.02), 2)
    hyperstack("in.tif", image, "YX", size=0.2)
    expected = gpurecon.deconvolve(
        image.astype("f4"), spot((17, 17), 2), method="richardson-lucy", iterations=20
    )
    options = ["--method", "richardson-lucy", "--iterations", 20, "-o", "out.tif"]
    bead = 100 + 1e5 * spot((41, 41), 4) + rng.normal(0, 1, (41, 41))
    hyperstack("fine.tif", bead, "YX", size=0.1)
    assert "resampled" in cli.warns(
        "deconvolve", "in.tif", "--psf", "fine.tif", "--psf-background", "auto", *options
    )
    assert abs(tifffile.imread("out.tif") - expected).max() < 0.05 * expected.max()
    hyperstack("off.tif", np.roll(spot((17, 17), 2), 3, axis=1), "YX")
    assert "+3.0 along x" in cli.warns("deconvolve", "in.tif", "--psf", "off.tif", *options)


@pytest.mark.parametrize(
    "outputs",
    [
        ["-o", "in.png"],
        ["-o", "link.png"],
        ["-o", "mask.png"],
        ["-o", "o.png", "--plot", "o.png"],
        ["-o", "o.tif", "--plot", "./in.png"],
    ],
)
def test_no_output_destroys_an_input_or_the_other_output(cli, outputs):
    for name in ("in.png", "mask.png"):
        Image.fromarray(RAMP).save(name)
    os.link("in.png", "link.png") if os.name == "nt" else os.symlink("in.png", "link.png")
    assert "would destroy" in cli.fails("inpaint", "in.png", "--mask", "mask.png", *outputs)


@pytest.mark.parametrize("suffix", ["npy", "tif", "nc", "zarr", "csv", "nii", "mrc"])
@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_file_that_cannot_grow_gives_one_line_and_leaves_nothing(tmp_path, rng, suffix):
    np.save(tmp_path / "in.npy", rng.random((200, 200)))
    limited = (
        "import resource, signal, gpurecon._cli.app, gpurecon._files; gpurecon.set_threads(1);"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000,) * 2); gpurecon._cli.main()"
    )
    arguments = ["resize", "in.npy", "--factor", "2", "-o", f"out.{suffix}"]
    run = subprocess.run(
        [sys.executable, "-c", limited, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr.count("\n")) == (1, 1), run.stderr
    assert f"out.{suffix}" in run.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


def test_a_full_disk_is_named(cli, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save("in.npy", RAMP)
    monkeypatch.setattr(tifffile, "imwrite", fail)
    assert "out.tif: the disk is full" in cli.fails(
        "resize", "in.npy", "--factor", 1, "-o", "out.tif"
    )


def test_an_interruption_while_the_libraries_load():
    early = "import sys, builtins, gpurecon._cli as c; real = builtins.__import__\n"
    early += "def stop(name, *a, **k):\n    if name == 'app': raise KeyboardInterrupt\n"
    early += "    return real(name, *a, **k)\n"
    run = subprocess.run(
        [sys.executable, "-c", f"{early}builtins.__import__ = stop; c.main()"],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (130, "gpurecon: error: interrupted\n")


@pytest.mark.parametrize("device", ["auto", "cuda", "cuda:3"])
def test_workers_get_the_device_as_it_was_typed(cli, monkeypatch, device):
    from gpurecon import _chunked

    asked, resize = [], _chunked.resize_in_blocks
    monkeypatch.setattr(
        _chunked, "resize_in_blocks", lambda *job: asked.append(job[-1]) or resize(*job[:-1], "cpu")
    )
    np.save("in.npy", np.ones((8, 8)))
    job = [
        "resize",
        "in.npy",
        "-o",
        "out.npy",
        "--factor",
        2,
        "--chunks",
        8,
        "--scheduler",
        "threads",
    ]
    assert f"{device}, on the workers" in cli(*job, "--device", device)
    assert asked == [device]
    assert "device must be" in cli.fails(*job, "--device", "gpu")


@pytest.mark.skipif(os.name != "nt", reason="only Windows keeps an open file from being replaced")
def test_an_output_that_is_open_elsewhere_survives(cli):
    np.save("in.npy", np.ones((8, 8)))
    Path("out.npy").write_bytes(b"old")
    with open("out.npy", "rb"):
        assert "open in another program" in cli.fails(
            "resize", "in.npy", "-o", "out.npy", "--factor", 2
        )
    assert Path("out.npy").read_bytes() == b"old"
    assert sorted(os.listdir()) == ["in.npy", "out.npy"]
