"""``gpurecon grid``, ``demo`` and ``info``, and the reading of tables."""

import gzip
import lzma
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpurecon
from gpurecon._files import tables

LON, LAT = np.random.default_rng(0).uniform((-110, 20), (-100, 25), (40, 2)).round(4).T
DEPTH = (1500 + 300 * np.sin(LON) * LAT / 20).round(2)
FRAME = pd.DataFrame({"lon": LON, "lat": LAT, "depth": DEPTH})
CSV = FRAME.to_csv(index=False)
FIXED = ["--shape", "6,9", "--smoothing", "0.1"]
EXPECTED = gpurecon.reconstruct(np.c_[LAT, LON], DEPTH, (6, 9), smoothing=0.1)

SAVED = {
    "plain": CSV,
    "byte-order mark": "\ufeff" + CSV,
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "code page": CSV.replace("depth", "Höhe (°)").encode("cp1252"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "declared separator": "sep=|\n" + CSV.replace(",", "|"),
    "thousands": FRAME.assign(depth=FRAME.depth.map("{:,.2f}".format)).to_csv(index=False),
    "tabs": CSV.replace(",", "\t"),
    "title": "Survey of 2019, leg 3\n\n" + CSV,
    "padded title and units": "Survey,,\n" + CSV.replace("depth\n", "depth\ndeg,deg,m\n"),
    "no header": CSV.partition("\n")[2],
    "numbered header": pd.DataFrame(FRAME.values).to_csv(index=False),
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n", 5),
    "spaces": CSV.replace(",", " , ").upper(),
    "trailing separators": CSV.replace("\n", ",\n"),
    "latitude first": FRAME[["lat", "depth", "lon"]]
    .rename(columns={"lat": "Latitude (°N)"})
    .to_csv(index=False),
    "latitude first in a comment": "# "
    + FRAME[["lat", "lon", "depth"]].to_csv(index=False, sep=" "),
    "row numbers and text": FRAME.assign(ship='a, "b"\nc').to_csv(),
    "GMT segments": "# made by GMT\n> -Z1\n"
    + FRAME.to_string(index=False, header=False).replace("\n", "\n> next\n", 3),
    "gzip": gzip.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "Parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(cli, form):
    content = SAVED[form]
    (cli.folder / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert "40 used, 0 skipped" in cli("grid", "in", "-o", "out.npy", *FIXED)
    assert_allclose(np.load("out.npy"), EXPECTED, rtol=1e-12)


def test_npy_standard_input_and_pieces(cli, monkeypatch):
    np.save("in.npy", FRAME.values.astype(">f8"))
    (cli.folder / "in.csv").write_bytes(SAVED["row numbers and text"].encode())
    monkeypatch.setattr(tables, "PIECE_BYTES", 200)
    for name in ("in.npy", "in.csv"):
        cli("grid", name, "-o", "out.npy", *FIXED)
        assert_allclose(np.load("out.npy"), EXPECTED, rtol=1e-9)
    command = [sys.executable, "-m", "gpurecon", "grid", "-", "-o", "piped.npy", *FIXED]
    subprocess.run(command, input=SAVED["gzip"], check=True)
    assert_allclose(np.load("piped.npy"), EXPECTED, rtol=1e-9)


def test_every_row_left_out_is_counted(cli):
    rows = [
        "-105,22,",
        "-105,22,NA",
        "-105,22, n/a",
        "-105,22,#N/A",
        ",22,1",
        "null,22,1",
        "-105,22",
    ]
    (cli.folder / "in").write_text(CSV + "\n".join(rows))
    assert "40 used, 7 skipped" in cli("grid", "in", "-o", "out.npy", *FIXED)
    assert_allclose(np.load("out.npy"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CSV + "-105,22,deep\n", [], "line 42, column depth: 'deep' is not a number"),
        (CSV + "#REF!,22,1\n", [], "'#REF!' is not a number"),
        (CSV + "-105,22,inf\n", [], "line 42, column depth: 'inf' is infinite"),
        (CSV + "-105,22,1,2\n", [], "line 42 has more than 3 cells"),
        (CSV + "1,2,3,4,5,6,7,8,9\n", [], "line 42 has more than 3 cells"),
        ("x;y;z\n1,234;2;3\n4;5;6\n", [], "give --decimal"),
        ("date,v\n01/02/2024,1\n03/04/2024,2\n", [], "give --date-format"),
        (FRAME.assign(heat=1).to_csv(index=False), [], "give --columns"),
        (CSV, ["--columns", "lon,lat,height"], "no column 'height'; the columns are 0: lon"),
        (
            CSV,
            ["--sigma", "lon", "--columns", "0,1,2"],
            "line 2: a standard deviation must be positive",
        ),
        ("", [], "no rows"),
        ("lon,lat,depth\n", [], "no line has"),
        (SAVED["xz"][:-40], [], "damaged"),
        (bytes(range(256)) * 9, [], "neither a text table"),
        (CSV, ["--spacing", "1e-7"], "bytes"),
        (CSV, ["--shape", "many"], "--shape"),
        (CSV, ["--plot", "nowhere/map.png"], "nowhere"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_bad_input_gets_one_line_and_leaves_the_output(cli, content, options, message):
    (cli.folder / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
    (cli.folder / "out.nc").write_text("precious")
    assert message in cli.fails("grid", "in", "-o", "out.nc", *options)
    assert sorted(path.name for path in cli.folder.iterdir()) == ["in", "out.nc"]
    assert (cli.folder / "out.nc").read_text() == "precious"


def test_columns_values_and_sigma(cli):
    sigma = 1 + np.arange(40) % 3
    FRAME.assign(twice=2 * DEPTH, sd=sigma).to_csv("in.csv", index=False)
    cli(
        "grid",
        "in.csv",
        "-o",
        "out.nc",
        "--columns",
        "LAT,0",
        "--values",
        "depth,3",
        "--sigma",
        "sd",
        *FIXED,
    )
    grid = xr.load_dataset("out.nc")
    assert (grid.twice.dims, grid.lat.units) == (("lat", "lon"), "degrees_north")
    weighted = gpurecon.reconstruct(
        np.c_[LAT, LON], DEPTH, (6, 9), smoothing=0.1, weights=sigma**-2.0
    )
    assert_allclose(grid.twice / 2, weighted)
    assert_allclose(grid.depth, weighted)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y %H:%M"])
def test_dates_as_an_axis(cli, form):
    dates = pd.date_range("2020-01-01", periods=30, freq="2D")
    pd.DataFrame({"Date": dates.strftime(form), "level": np.arange(30)}).to_csv(
        "in.csv", index=False
    )
    cli("grid", "in.csv", "-o", "out.nc", "--spacing", "1", "--plot", "curve.png")
    level = xr.load_dataarray("out.nc")
    assert_array_equal(level.Date, pd.date_range("2020-01-01", periods=59))
    assert_allclose(level, np.arange(59) / 2, atol=1e-9)


@pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")
def test_gmt_opens_the_grid(cli):
    (cli.folder / "in").write_text(CSV)
    cli("grid", "in", "-o", "out.nc", *FIXED)
    listed = np.loadtxt(
        subprocess.check_output(["gmt", "grd2xyz", "out.nc"], text=True).splitlines()
    )
    assert_allclose(listed[:, 2].reshape(6, 9)[::-1], EXPECTED, rtol=1e-6)
    assert_allclose(listed[0, :2], (LON.min(), LAT.max()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "dims", "rows"),
    [
        ("scattered/tut_ship.xyz.xz", "", ("y", "x"), 82_970),
        ("scattered/baja-bathymetry.csv.xz", "", ("latitude", "longitude"), 82_970),
        (
            "scattered/rio-magnetic.csv.xz",
            "--values total_field_anomaly_nt",
            ("latitude", "longitude"),
            37_718,
        ),
        (
            "scattered/california-gps.csv.xz",
            "--values velocity_up --sigma std_up",
            ("latitude", "longitude"),
            2458,
        ),
        ("scattered/texas-wind.csv", "--columns 1,2,3", ("latitude", "longitude"), 186),
        ("scattered/davis-table-5-11.txt", "", ("y", "x"), 52),
        ("scattered/babbitt-collar.csv", "", ("YCOLLAR", "XCOLLAR"), 399),
        (
            "scattered/babbitt-xyz.csv.xz",
            "--values ni_percent",
            ("z_ft", "y_ft", "x_ft"),
            23_685 - 247,
        ),
        (
            "scattered/ptv-velocities.csv.xz",
            "--values u_mm_s,v_mm_s,w_mm_s",
            ("z_mm", "y_mm", "x_mm"),
            24_524,
        ),
        ("series/mauna-loa-co2-weekly.csv", "", ("date",), 2284 - 59),
        ("series/motorcycle.csv", "", ("times",), 133),
        ("series/LINEAR_11375941.csv", "--sigma magerr", ("t",), 280),
    ],
)
def test_real_tables(cli, data, name, options, dims, rows):
    summary = cli(
        "grid", data / name, "-o", "out.nc", "--shape", "12", "--plot", "map.png", *options.split()
    )
    assert f"{rows:,} used" in summary
    for variable in xr.load_dataset("out.nc").values():
        assert variable.dims == dims
        assert np.isfinite(variable).all()


def test_grid_on_a_gpu(cli, cupy):
    (cli.folder / "in").write_text(CSV)
    assert "cuda:0" in cli("grid", "in", "-o", "out.npy", *FIXED)
    assert_allclose(np.load("out.npy"), EXPECTED)


def test_demo_and_info(cli):
    assert float(cli("demo", "--device", "cpu").partition("RMS error")[2].split()[0]) < 16
    assert (cli.folder / "gpurecon-demo.png").stat().st_size > 50_000
    assert "threads" in cli("info")


@pytest.mark.parametrize("place", [0, 1], ids=["before the command", "after it"])
def test_a_traceback_on_request(cli, place):
    (cli.folder / "empty.csv").write_text("")
    arguments = ["grid", "empty.csv", "-o", "grid.nc"]
    message = cli.fails(*arguments)
    arguments.insert(place, "--traceback")
    status, output = cli.run(arguments)
    assert status == 1
    assert output.err.startswith("Traceback") and output.err.endswith(message)


def test_covariates_uncertainty_and_limits(cli, rng):
    x, y = rng.uniform(0, 10, (2, 400))
    height = 100 * np.sin(3 * x) * np.cos(2 * y)
    warmth = np.sin(y / 3) - 0.02 * height + rng.normal(0, 0.05, 400)
    pd.DataFrame({"x": x, "y": y, "height": height, "warmth": warmth}).to_csv("t.csv", index=False)
    # Finer than the grid, with x first and y falling.
    east, north = np.linspace(0, 10, 201), np.linspace(10, 0, 301)
    terrain = xr.DataArray(
        100 * np.outer(np.sin(3 * east), np.cos(2 * north)), {"x": east, "y": north}
    )
    terrain.to_netcdf("dem.nc")
    common = ("grid", "t.csv", "--shape", "21,21", "--bounds", "0,10,0,10", "-o", "out.nc")
    with_height = (*common, "--covariates", "height")

    summary = cli(*with_height, "--covariate-grid", "dem.nc", "--uncertainty", "--plot", "out.png")
    grid = xr.load_dataset("out.nc")
    truth = np.sin(grid.y / 3) - 2 * np.sin(3 * grid.x) * np.cos(2 * grid.y)
    assert "per unit of height" in summary
    assert grid.warmth.attrs["ancillary_variables"] == "warmth_std"
    assert float(abs(grid.warmth - truth).mean()) < float(2 * grid.warmth_std.mean()) < 0.06

    cli(*common, "--columns", "x,y,warmth", "--limits", "0,")
    assert xr.load_dataset("out.nc").warmth.min() >= 0
    assert "--covariate-grid" in cli.fails(*with_height)
    assert "without --chunks" in cli.fails(
        *common, "--values", "warmth", "--uncertainty", "--chunks", "16"
    )
    terrain.assign_coords(x=east + 500).to_netcdf("far.nc")
    assert "does not overlap" in cli.fails(*with_height, "--covariate-grid", "far.nc")


def test_a_series_is_plotted_with_its_band(cli, rng):
    np.savetxt("t.txt", np.c_[np.arange(50), rng.normal(size=50)])
    cli("grid", "t.txt", "--shape", "50", "--uncertainty", "-o", "out.npy", "--plot", "out.png")
    assert (np.load("out.npy")[:, 1] > 0).all()
