"""Tikhonov's method and Algorithms 1 and 2 of Chan et al., diagonalised by the FFT or the DCT.

With H the blur's spectrum, D that of its dual low-pass mask, and g the data's:

    Tikhonov:     x = conj(H) g / (|H|² + β)
    Algorithm 2:  x = D g / ((1 − β) D H + β)
"""

import math

from ...._device import Array, Device
from .. import spectra
from .banks import Bank, outer

_LEAST_BETA = 1e-8
_LARGEST_BETA = 10.0  # for Tikhonov; Algorithm 2 ends at 1
_BETA_PRECISION = 0.02  # of its logarithm


def solve_directly(
    device: Device,
    data: Array,
    psf: spectra.Psf,
    banks: list[Bank] | None,
    mirror: bool,
    beta: float | None,
    pilot: Array,
) -> tuple[Array, float]:
    """Tikhonov with no banks, else Algorithm 2. With no beta, that which comes nearest the pilot."""

    def transform(pixels: Array) -> Array:
        return device.fft("dctn", pixels, norm="ortho") if mirror else device.fft("rfftn", pixels)

    def eigenvalues(mask: spectra.Psf) -> Array:
        response_of = mask.cosine_response if mirror else mask.fourier_response
        return response_of(device, data.shape, data.dtype)

    spectrum = transform(data)
    response = eigenvalues(psf)
    dual = eigenvalues(spectra.Psf(outer([bank.duals[0] for bank in banks]))) if banks else None

    def divide(beta: float, result: Array) -> Array:
        device.run(
            "divide_spectrum",
            1,
            spectrum.size,
            data=spectrum,
            response=response,
            dual=dual,
            keep=1 - beta if banks else 1,
            beta=beta,
            result=result,
        )
        return result

    if beta is None:
        from scipy.optimize import minimize_scalar

        goal = transform(pilot)
        trial = device.xp.empty_like(spectrum)
        scale = 1 / (float(abs(goal).max()) or 1)  # so that no square overflows

        def squared_distance(log_beta: float) -> float:
            gap = divide(math.exp(log_beta), trial)
            gap -= goal
            gap *= scale
            squares = device.xp.square(gap.view(data.dtype))
            if mirror:
                return float(squares.sum())
            # The first column of a half spectrum is the only one with no mirror image.
            return float(squares.sum() - squares[..., :2].sum() / 2)

        limits = (math.log(_LEAST_BETA), math.log(1.0 if banks else _LARGEST_BETA))
        beta = math.exp(
            minimize_scalar(squared_distance, bounds=limits, options={"xatol": _BETA_PRECISION}).x
        )
    divide(beta, spectrum)
    if mirror:
        return device.fft("idctn", spectrum, norm="ortho", overwrite_x=True), beta
    return device.fft("irfftn", spectrum, s=data.shape, overwrite_x=True), beta
