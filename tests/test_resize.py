import functools

import numpy as np
import pytest
import skimage.data
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from scipy.interpolate import BSpline

import gpurecon
import gpurecon.distributed
from examples.filter_responses import blur_error
from gpurecon._device import CPU
from gpurecon._images.resizing import fit_poles

from .reference import rms

METHODS = ["quadratic", "two-piece", "sobolev", "min-norm", "least-squares"]
V = np.array([1.0, -2, 3, 0])


@pytest.mark.parametrize(
    ("method", "sensor", "sample", "a", "response", "error"),
    [
        (
            "quadratic",
            "box",
            "restored",
            -0.5,
            (39 / 32, 135 / 128, 9 / 16, -3 / 16, -1 / 16),
            2.069e-2,
        ),
        ("quadratic", "box", "restored", -1, (19 / 16, 67 / 64, 5 / 8, -7 / 32, -1 / 8), 1.069e-2),
        (
            "quadratic",
            "gaussian",
            "restored",
            -1,
            (91 / 88, 41 / 44, 5 / 8, -25 / 176, -1 / 8),
            1.225e-3,
        ),
        (
            "two-piece",
            "box",
            "restored",
            -1,
            (61 / 48, 197 / 192, 5 / 8, -11 / 64, -1 / 8),
            1.610e-2,
        ),
        (
            "quadratic",
            "box",
            "reconstructed",
            -1,
            (1, 225 / 256, 19 / 32, -57 / 512, -7 / 64),
            3.600e-4,
        ),
        (
            "quadratic",
            "box",
            "reconstructed",
            0,
            (1, 111 / 128, 9 / 16, -9 / 128, -1 / 16),
            7.675e-3,
        ),
        (
            "quadratic",
            "gaussian",
            "reconstructed",
            -1,
            (1, 18961 / 21120, 1069 / 1760, -1009 / 8448, -239 / 2112),
            9.295e-5,
        ),
        (
            "two-piece",
            "box",
            "reconstructed",
            -0.5,
            (1, 5467 / 6144, 217 / 384, -391 / 4096, -55 / 768),
            5.497e-3,
        ),
    ],
)
def test_impulse_responses_and_blur(backend, method, sensor, sample, a, response, error):
    def h(t):
        options = {"method": method, "sensor": sensor, "sample": sample, "a": a}
        return backend.call(gpurecon.interpolate, np.eye(11)[5], 5 + t[None], **options)

    places = np.array([0, 0.25, 0.5, 1.25, 1.5])
    assert_allclose([h(places), h(-places)], [response] * 2, atol=1e-13)
    assert blur_error(h, np.array([0.25]))[0] == pytest.approx(error, rel=2e-3)


def test_two_piece_centre_for_the_gaussian_sensor(rng):
    v, a = rng.normal(size=5), -0.7
    edges = [(a * (v[i] + v[i + 3]) + (4 - a) * (v[i + 1] + v[i + 2])) / 8 for i in (0, 1)]
    slopes = [((a + 6) * (v[i + 2] - v[i + 1]) + a * (v[i + 3] - v[i])) / 4 for i in (0, 1)]
    centre = gpurecon.interpolate(
        v, [2], method="two-piece", sensor="gaussian", sample="restored", a=a
    )
    assert centre == pytest.approx(
        (3360 * v[2] - 296 * sum(edges) + 39 * (slopes[1] - slopes[0])) / 2768
    )


@pytest.mark.parametrize(
    ("method", "sensor", "expected"),
    [
        (
            "min-norm",
            "point",
            [1.58726234, -1.19845092, -1.55636382, 2.55656318, 2.19821475, -0.58706298],
        ),
        (
            "min-norm",
            "box",
            [1.91433673, -1.65076468, -1.76357205, 2.76357205, 2.65076468, -0.91433673],
        ),
        (
            "sobolev",
            "point",
            [1.47140902, -1.14380462, -1.45637947, 2.45618381, 2.14317361, -0.47160468],
        ),
    ],
)
def test_sobolev_values(backend, method, sensor, expected):
    # Beside its negative the signal has mean 0, so none is taken off.
    both = backend.call(
        gpurecon.resize, np.array([V, -V]), (2, 6), method=method, sensor=sensor, poles=(-0.5, -1)
    )
    assert_allclose(both[0], expected, atol=1e-8)


def dense_covariance(poles, n, rows, columns, sensor):
    """Of two sets of pixels over [0, n] under mirrored borders, from the kernel's cosine series."""
    omega = np.pi * np.arange(200_000) / n
    spectrum = (
        np.r_[0.5, np.ones(len(omega) - 1)]
        / np.prod([omega**2 + a * a for a in poles], axis=0).real
    )

    def views(count):
        centres = (np.arange(count) + 0.5) * n / count
        return np.cos(centres[:, None] * omega) * np.sinc(
            omega * n / count / (2 * np.pi) * (sensor == "box")
        )

    return (views(rows) * spectrum @ views(columns).T).astype(float)


@pytest.mark.parametrize("poles", [(-0.8,), (-0.5, -2), (-1, -1), (-0.4 + 0.9j, -0.4 - 0.9j, -1.5)])
@pytest.mark.parametrize(("sensor", "size"), [("box", 11), ("point", 17), ("box", 4)])
def test_sobolev_models_against_their_definitions(backend, rng, poles, sensor, size):
    v = rng.normal(size=7)
    v -= v.mean()
    covariance = functools.partial(dense_covariance, poles, 7, sensor=sensor)
    cross = covariance(7, size)
    expected = {"sobolev": cross.T @ np.linalg.solve(covariance(7, 7), v)}
    inner = cross @ np.linalg.solve(covariance(size, size), cross.T)
    expected["min-norm"] = cross.T @ np.linalg.solve(inner, v) if size > 7 else expected["sobolev"]
    for method, exact in expected.items():
        result = backend.call(
            gpurecon.resize, v + 5, size, method=method, sensor=sensor, poles=poles
        )
        assert_allclose(result - 5, exact, atol=1e-4 if len(poles) == 1 else 1e-7)


def test_least_squares_against_a_dense_fit(backend, rng):
    v, cubic = rng.normal(size=23), BSpline.basis_element(np.arange(-2, 3), extrapolate=False)

    def design(x):
        return sum(np.nan_to_num(cubic(m[:, None] - np.arange(8) - 0.5)) for m in (x, -x, 16 - x))

    c = np.linalg.lstsq(design((np.arange(23) + 0.5) * 8 / 23), v)[0]
    result = backend.call(gpurecon.resize, v, 8, method="least-squares", sensor="point")
    assert_allclose(result, design(np.arange(8) + 0.5) @ c, atol=1e-4)


def test_zero_poles_give_the_cubic_spline(backend, rng):
    image, places = rng.normal(size=(20, 25)), rng.uniform(-30, 50, (2, 6, 9))
    values = backend.call(
        gpurecon.interpolate, image, places, method="sobolev", sensor="point", poles=(0, 0)
    )
    assert_allclose(values, ndimage.map_coordinates(image, places, mode="reflect"), atol=1e-10)


def test_poles_are_recovered_from_a_process_that_has_them(rng):
    fine = rng.normal(size=(200, 20 * 300))
    for pole in (-0.5, -1):
        fine = signal.lfilter([1], [1, -np.exp(pole / 20)], fine)
    assert_allclose(
        sorted(np.real(fit_poles(CPU, fine[:, 400::20], 1, 2, "point"))), [-1, -0.5], atol=0.2
    )


@pytest.mark.parametrize("method", METHODS)
def test_enlarging_and_averaging_back_returns_the_input(backend, rng, method):
    image = rng.normal(size=(9, 3, 12, 1))
    large = backend.call(gpurecon.resize, image, (27, 24, 4), method=method, channel_axis=1)
    assert_allclose(large.reshape(9, 3, 3, 12, 2, 1, 4).mean(axis=(1, 4, 6)), image, atol=1e-9)


@given(
    method=st.sampled_from(METHODS),
    sensor=st.sampled_from(["box", "point"]),
    sample=st.sampled_from(["area", "restored", "reconstructed"]),
    old=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    new=st.tuples(st.integers(1, 30), st.integers(1, 30)),
)
def test_constants_stay_and_content_does_not_shift(method, sensor, sample, old, new):
    resize = functools.partial(
        gpurecon.resize, shape=new, method=method, sensor=sensor, sample=sample
    )
    assert_allclose(resize(np.full(old, 7.5)), 7.5, rtol=1e-12)
    image = np.random.default_rng(old).normal(size=old)
    # Poles that are estimated agree only to the optimiser's tolerance.
    assert_allclose(resize(image[::-1, ::-1])[::-1, ::-1], resize(image), atol=1e-5)


@pytest.mark.parametrize("size", [32, 16, 8])
def test_a_checkerboard_reduces_to_flat_grey(backend, size):
    assert_allclose(
        backend.call(gpurecon.resize, np.indices((64, 64)).sum(axis=0) % 2, size), 0.5, atol=1e-14
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [23, 90])
def test_a_nan_stays_local(backend, method, size):
    image = np.sin(np.arange(40)[:, None] / 5) * np.cos(np.arange(40) / 7)
    spoiled = image.copy()
    spoiled[20, 20] = np.nan
    options = {"method": method} | ({"poles": (0, -1)} if method in METHODS[2:4] else {})
    result = backend.call(gpurecon.resize, spoiled, size, **options)
    edges = np.arange(size + 1) * 40 / size
    covered = np.diff(np.clip(edges, 20, 21)) * size / 40
    assert_array_equal(np.isnan(result), np.outer(covered, covered) > 0.5)
    assert np.nanmax(abs(result - gpurecon.resize(image, size, **options))) < (
        0.05 if size < 40 else 0.01
    )


@pytest.mark.parametrize("size", [2, 4, 8, 11])
def test_one_known_column_survives(size):
    image = np.full((4, 4), np.nan)
    image[:, 1] = 7
    covered = np.diff(np.clip(np.arange(size + 1) * 4 / size, 1, 2)) * size / 4
    assert_allclose(
        gpurecon.resize(image, size), np.tile(np.where(covered >= 0.5, 7, np.nan), (size, 1))
    )


@pytest.mark.parametrize("size", [(13, 17), (70, 25), (91, 80)])
def test_a_coast_stays_where_it_is_in_chunks_too(size):
    y, x = np.indices((40, 44))
    land = np.where(np.hypot(y - 18, x - 20) < 13, 3.0 * y - x, np.nan)
    result = gpurecon.resize(land, size)
    assert np.isfinite(result).mean() == pytest.approx(np.isfinite(land).mean(), abs=0.02)
    plane = gpurecon.resize(3.0 * y - x, size)
    assert np.nanmax(abs(result - plane)) < (1e-9 if size[1] > 44 else 3)
    assert_allclose(gpurecon.distributed.resize(land, size, chunks=9), result, atol=1e-9)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("sample", ["restored", "reconstructed"])
def test_interpolate_agrees_with_resize(backend, rng, method, sample):
    image = (rng.normal(size=(2, 9, 8, 10)) * (1 + 2j)).astype("c8")
    new = (5, 13, 10)
    centres = [
        (np.arange(m) + 0.5) * n / m - 0.5 for m, n in zip(new, image.shape[1:], strict=True)
    ]
    places = [backend.put(c) for c in np.meshgrid(*centres, indexing="ij")]
    options = {"method": method, "sample": sample, "channel_axis": 0}
    values = backend.call(gpurecon.interpolate, image, places, **options)
    assert values.dtype == "c8"
    assert_allclose(np.moveaxis(values, -1, 0), gpurecon.resize(image, new, **options), atol=3e-5)


@pytest.mark.parametrize("factor", [2, 3, 4])
@pytest.mark.parametrize("name", ["camera", "brick", "grass", "gravel"])
def test_the_default_beats_the_usual_enlargers(name, factor):
    cv2 = pytest.importorskip("cv2")
    truth = getattr(skimage.data, name)()[:504, :504].astype(float)
    small = truth.reshape(504 // factor, factor, -1, factor).mean(axis=(1, 3))
    rivals = [
        cv2.resize(small, (504, 504), interpolation=k)
        for k in (cv2.INTER_CUBIC, cv2.INTER_LANCZOS4)
    ]
    rivals.append(ndimage.zoom(small, factor, grid_mode=True, mode="reflect"))
    assert rms(gpurecon.resize(small, 504) - truth) < min(rms(rival - truth) for rival in rivals)


def test_labelled_arrays_keep_their_place():
    coords = {
        "time": np.array(["2020-01-01", "2020-01-03"], "M8[D]"),
        "y": [30, 20, 10],
        "band": ["r", "g"],
    }
    image = xr.DataArray(np.ones((2, 3, 2)), coords, name="heat", attrs={"units": "K"})
    result = gpurecon.resize(image, (4, 6), channel_axis=-1)
    assert_allclose(result.y, np.arange(32.5, 5, -5))
    assert result.time[0] == np.datetime64("2019-12-31T12")
    assert (result.name, result.units, list(result.band)) == ("heat", "K", ["r", "g"])
    assert gpurecon.inpaint(image, channel_axis=-1).identical(image)
    assert gpurecon.deconvolve(image, np.ones((1, 1)), channel_axis=-1).identical(image)
    assert_array_equal(gpurecon.resample(image, [30, 20, 10], 5, axis=1).y, [10, 15, 20, 25, 30])
    assert gpurecon.warp(image, [[0, 2], [0, 1, 2]], (3, 3), channel_axis=2).dims == image.dims
    assert gpurecon.interpolate(image, [[0], [1]], channel_axis=2).dims[-1] == "band"
    fused = gpurecon.superresolve(image, 2, shifts=np.zeros((2, 2)))
    assert_allclose(fused.y, result.y)
    points = xr.DataArray([[0, 0], [0, 1], [1, 0]], {"axis": ["lat", "lon"]}, ["sample", "axis"])
    grid = gpurecon.reconstruct(points, xr.DataArray([1, 2, 3], dims="sample", name="depth"), 3)
    assert (grid.name, float(grid.sel(lat=1, lon=0.5))) == ("depth", pytest.approx(3.5))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"shape": (3, 3, 3)}, ValueError, "channel_axis"),
        ({"shape": 0}, ValueError, "at least 1"),
        ({"shape": 10**7}, MemoryError, "bytes"),
        ({"image": np.ones((0, 3))}, ValueError, "empty"),
        ({"image": np.array([[1, np.inf]])}, ValueError, r"image\[0, 1\] is infinite"),
        ({"method": "sobolev", "sensor": "gaussian"}, ValueError, "'box', 'point'"),
        ({"method": "sobolev", "poles": (-1 + 1j, -2)}, ValueError, "conjugate"),
        ({"method": "sobolev", "poles": (-1,) * 4}, ValueError, "1 to 3"),
        ({"poles": (-1,)}, ValueError, "poles belong"),
        ({"axes": (0, -2)}, ValueError, "must all differ"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        gpurecon.resize(**{"image": np.ones((4, 4)), "shape": 5} | changes)


def test_interpolate_bad_input():
    with pytest.raises(ValueError, match="'reconstructed', 'restored'"):
        gpurecon.interpolate(V, [[1]], sample="area")
    with pytest.raises(ValueError, match=r"coordinates\[0, 1\] is not finite"):
        gpurecon.interpolate(V, [[1, np.nan]])
    assert_allclose(gpurecon.interpolate(V, [[-1e300, 1e300]]), V[[0, -1]], atol=1e-14)


@pytest.mark.parametrize("count", [np.int64(2), np.uint8(2), np.array(2)], ids=repr)
def test_any_integer_is_a_number_of_poles(rng, count):
    image = np.cumsum(rng.normal(size=(30, 30)), axis=1)
    enlarge = functools.partial(gpurecon.resize, image, 45, method="sobolev")
    assert_array_equal(enlarge(poles=count), enlarge(poles=2))
