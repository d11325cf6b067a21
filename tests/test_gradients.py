"""PyTorch's gradients, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpurecon
from gpurecon import linalg

pytestmark = pytest.mark.extreme_settings

torch = pytest.importorskip("torch")


def check(function, *arrays):
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert torch.autograd.gradcheck(function, tensors, atol=1e-6, rtol=1e-4, fast_mode=True)


def finite(tensor):
    return tensor[~tensor.isnan()]


def numbers(rng, shape, dtype=float):
    return rng.random(shape) + (1j * rng.random(shape) if dtype is complex else 0)


@pytest.mark.parametrize("shape", [(9,), (6, 7), (4, 5, 4)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tension": 0.4},
        {"degree": 1},
        {"boundary": "periodic", "tension": 0.2},
        {"boundary": "mirror", "degree": 2},
        {"max_distance": 0.15, "scale": 2},
    ],
)
def test_reconstruct(rng, shape, options):
    ndim = len(shape)
    shape = [n + 3 for n in shape] if "boundary" in options else shape
    options = {
        "bounds": [(0, 1 + k) for k in range(ndim)],
        "smoothing": 0.01,
        "tol": 1e-12,
    } | options
    points = rng.uniform(0.02, 0.98, (25, ndim)) * np.arange(1, ndim + 1)
    points[0] = 7.3  # outside, or wrapped
    check(
        lambda p, v, w: finite(gpurecon.reconstruct(p, v, shape, weights=w, **options)),
        points,
        numbers(rng, (25, 2), complex if ndim == 2 else float),
        rng.uniform(2, 9, 25),
    )


def test_missing_values_a_tuple_and_anisotropy(rng):
    gaps = torch.tensor(np.where(rng.random((30, 2)) < 0.2, np.nan, 0))
    options = {
        "bounds": [(0, 1)] * 2,
        "smoothing": 0.01,
        "tol": 1e-12,
        "anisotropy": (2, 30),
        "tension": 0.1,
    }
    check(
        lambda y, x, v: gpurecon.reconstruct((y, x), v + gaps, 6, **options),
        *rng.random((2, 30)),
        rng.random((30, 2)),
    )


def test_the_default_call_holds_its_choices_and_is_accurate(rng):
    points = rng.random((1500, 2)) ** 2
    values, pull = np.sin(6 * points[:, 0]) * points[:, 1], torch.tensor(rng.normal(size=(90, 90)))
    settings = gpurecon.fit(points, values, 90).settings | {"tol": 1e-10}
    found = []
    for options in ({"shape": 90}, settings):
        tensors = [torch.tensor(array, requires_grad=True) for array in (points, values)]
        found.append(
            torch.autograd.grad((gpurecon.reconstruct(*tensors, **options) * pull).sum(), tensors)
        )
    for quick, exact in zip(*found, strict=True):
        assert (quick - exact).norm() < 0.02 * exact.norm()


def test_on_the_gpu_too(cupy, rng):
    def total(device):
        image = torch.tensor(np.sin(np.arange(120.0)).reshape(10, 12), requires_grad=True)
        places = torch.tensor(np.indices((10, 12)) * 0.9 + 0.3, requires_grad=True)
        results = [
            gpurecon.warp(image, places, tension=0.2, tol=1e-9, device=device).nan_to_num(),
            gpurecon.resample(image, places[1], 7, smoothing=0.1, device=device),
            gpurecon.resize(image, 7, method="least-squares", device=device),
            gpurecon.interpolate(image, places, device=device),
            linalg.solve_tridiagonal(
                image[0, 1:], 3 + image[1], image[2, 1:], image[3], device=device
            ),
        ]
        return torch.autograd.grad(sum((result**2).sum() for result in results), [image, places])

    for on_gpu, on_cpu in zip(total("cuda"), total("cpu"), strict=True):
        assert_allclose(on_gpu, on_cpu, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": 0.1, "tension": 0.3}, {"boundary": "periodic"}]
)
def test_inpaint(rng, options):
    holes = rng.random((2, 8, 9)) < 0.3
    check(
        lambda image: gpurecon.inpaint(image, holes, channel_axis=0, tol=1e-12, **options),
        rng.random(holes.shape),
    )


@pytest.mark.parametrize("matrix", [[[0.6]], [[0.9, -0.5], [0.4, 1.1]], [[0, 0.4], [-1.2, 0]]])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_affine_warp(rng, matrix, dtype):
    shape = (9, 11)[: len(matrix)]
    places = np.tensordot(matrix, np.indices(shape) - 4, 1) + 3.3
    check(
        lambda image: gpurecon.warp(image, places, 8, fill=0, channel_axis=0),
        numbers(rng, (2, *shape), dtype),
    )


@pytest.mark.parametrize("is_separable", [False, True])
def test_warp(rng, is_separable):
    maps = [1.3 * np.arange(n) - 0.4 + rng.uniform(0, 0.1, n) for n in (6, 7)]
    if not is_separable:
        maps = [maps[0][:, None] + rng.uniform(0, 0.1, (6, 7)), maps[1][None]]
    options = {"fill": 0, "tol": 1e-12, "channel_axis": -1}
    check(
        lambda image, *maps: gpurecon.warp(image, maps, (8, 7), **options),
        rng.random((6, 7, 2)),
        *maps,
    )


@pytest.mark.parametrize("own", [(), (3,)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_resample(rng, own, dtype):
    options = {"axis": 0, "bounds": (0, 1), "smoothing": 1e-3}
    check(
        lambda v, p, w: gpurecon.resample(v, p, 7, weights=w, **options),
        numbers(rng, (12, 3), dtype),
        rng.random((12, *own)),
        rng.uniform(1, 3, 12),
    )


@pytest.mark.parametrize(
    "method", ["quadratic", "two-piece", "sobolev", "min-norm", "least-squares"]
)
def test_resize_and_interpolate(rng, method):
    options = {"method": method, "channel_axis": 1}
    if method in ("sobolev", "min-norm"):
        options["poles"] = (-0.3, -1)
    image = numbers(rng, (7, 2, 9), complex)
    check(lambda image: gpurecon.resize(image, (11, 5), **options), image)
    for sample in (
        ("reconstructed", "restored") if method not in ("min-norm", "least-squares") else ()
    ):
        options["sample"] = sample
        check(
            lambda image, y, x: gpurecon.interpolate(image, [y, x], **options),
            image,
            *rng.uniform(-2, 10, (2, 3, 4)),
        )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("b_shape", [(6,), (6, 2), (4, 1, 6, 2)])
def test_banded_solves(rng, dtype, b_shape):
    b, bands = numbers(rng, b_shape, dtype), numbers(rng, (3, 4, 6), dtype)
    check(linalg.solve_tridiagonal, bands[0, 0, 1:], 3 + bands[:, 1], bands[:, 2, 1:], b)
    check(lambda ab, b: linalg.solve_banded((2, 1), ab, b), bands + [[0], [5], [0], [0]], b)
    for lower in (False, True):
        definite = bands.copy()
        definite[:, 0 if lower else -1] = 9 + rng.random((3, 6))
        check(lambda ab, b, lower=lower: linalg.solveh_banded(ab, b, lower=lower), definite, b)
        check(lambda cb, b, lower=lower: linalg.cho_solve_banded((cb, lower), b), definite, b)


def test_single_precision_and_no_grad(rng):
    points, values = rng.random((50, 2)), torch.rand(50, requires_grad=True)
    gpurecon.reconstruct(points, values, 8, smoothing=0.1).mean().backward()
    assert values.grad.dtype == torch.float32
    assert float(values.grad.sum()) == pytest.approx(1, abs=1e-4)  # a constant passes through
    with torch.no_grad():
        assert not gpurecon.fit(points, values, 8).grid().requires_grad


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gpurecon.reconstruct(x, x[:, 0], limits=(0, 1)), "no gradient with limits"),
        (lambda x: gpurecon.reconstruct(x, x[:, 0], loss="huber"), "Huber"),
        (lambda x: gpurecon.inpaint(x, method="patches"), "no gradient with the method of patches"),
        (lambda x: gpurecon.resize(x, 3, method="nearest"), "no gradient with the nearest pixel"),
        (lambda x: gpurecon.resize(x, 3, limits=(0, 1)), "no gradient with limits"),
        (lambda x: gpurecon.inpaint(x, covariates=x.detach()), "no gradient with covariates"),
        (lambda x: gpurecon.resize(x.where(x > 0.2, np.nan), 3), "NaN in the image"),
        (lambda x: gpurecon.fit(x, x[:, 0]), "use reconstruct"),
        (lambda x: gpurecon.deconvolve(x, np.ones((3, 3))), r"image.detach\(\)"),
    ],
)
def test_what_has_no_gradient_says_so(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.tensor(rng.random((30, 2)), requires_grad=True))


def test_interpolate_gives_the_same_gradients_when_its_taps_are_too_many_to_keep(rng, monkeypatch):
    arrays = rng.random((9, 8, 7)), rng.uniform(-1, 9, (3, 30_000))  # several pieces of points
    pull = torch.tensor(rng.random(30_000))

    def gradients():
        tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
        return torch.autograd.grad(gpurecon.interpolate(*tensors), tensors, pull)

    kept = gradients()
    monkeypatch.setattr("gpurecon._images.resizing.points._MOST_BYTES_OF_KEPT_TAPS", 0)
    for own, other in zip(kept, gradients(), strict=True):
        assert torch.equal(own, other)


def loss_of(x):
    return gpurecon.resize(x, 7).square().sum() + x.square().sum()


def with_a_tangent(function, x):
    with torch.autograd.forward_ad.dual_level():
        return function(torch.autograd.forward_ad.make_dual(x, x))


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda x: torch.autograd.functional.hvp(loss_of, x, x), "no second derivatives"),
        (lambda x: torch.autograd.functional.hessian(loss_of, x), "no second derivatives"),
        (lambda x: torch.autograd.functional.jvp(loss_of, x, x), "no second derivatives"),
        (lambda x: with_a_tangent(loss_of, x), "no forward-mode"),
        (
            lambda x: with_a_tangent(lambda x: gpurecon.deconvolve(x, [1, 2, 1]), x),
            "no forward-mode",
        ),
        (lambda x: torch.func.grad(loss_of)(x), "torch.func"),
        (lambda x: torch.func.jacfwd(gpurecon.inpaint)(x), "torch.func"),
        (lambda x: torch.vmap(lambda x: gpurecon.fit(x, x))(x[None]), "vmap"),
    ],
)
def test_other_transforms_are_refused_by_name(transform, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        transform(torch.linspace(0, 1, 5, dtype=torch.float64))


def test_a_first_derivative_may_be_taken_with_a_graph():
    x = torch.linspace(0, 1, 5, requires_grad=True)
    (with_graph,) = torch.autograd.grad(loss_of(x), x, create_graph=True)
    assert torch.equal(with_graph, torch.autograd.grad(loss_of(x), x)[0])


@pytest.mark.slow
def test_compiled_code_can_call_the_library():
    def model(x):
        spline = gpurecon.fit(x.detach(), x.detach() ** 2, 4, smoothing=0.1)
        return loss_of(gpurecon.inpaint(x * 2, x > 0.9)) + spline(x.detach()).sum()

    x = torch.linspace(0, 1, 6, dtype=torch.float64, requires_grad=True)
    found, expected = torch.compile(model, backend="aot_eager")(x), model(x)
    assert_allclose(found.item(), expected.item())
    assert_allclose(*(torch.autograd.grad(own, x)[0] for own in (found, expected)))
