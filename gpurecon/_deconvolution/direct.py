"""Tikhonov's method and Algorithms 1 and 2 of Chan et al., diagonalised by the FFT or the DCT."""

import math

from .._backend import Array, Device
from . import spectra
from .banks import Bank, outer


def solve_directly(
    device: Device,
    data: Array,
    psf: Array,
    banks: list[Bank] | None,
    mirror: bool,
    beta: float | None,
    pilot: Array,
) -> tuple[Array, float]:
    """Tikhonov with no banks, else Algorithm 2. With no beta, that which comes nearest the pilot."""

    def transform(pixels: Array) -> Array:
        return device.fft("dctn", pixels, norm="ortho") if mirror else device.fft("rfftn", pixels)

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

    eigenvalues = spectra.cosine_response if mirror else spectra.fourier_response
    spectrum, response = transform(data), eigenvalues(device, psf, data.shape, data.dtype)
    dual = banks and eigenvalues(
        device, outer([bank.duals[0] for bank in banks]), data.shape, data.dtype
    )
    if beta is None:
        from scipy.optimize import minimize_scalar

        goal, trial = transform(pilot), device.xp.empty_like(spectrum)
        scale = 1 / (float(abs(goal).max()) or 1)

        def distance(exponent: float) -> float:
            gap = divide(math.exp(exponent), trial)
            gap -= goal
            gap *= scale
            squares = device.xp.square(gap.view(data.dtype))
            # The first column of a half spectrum is the only one with no mirror image.
            return float(squares.sum() - (0 if mirror else squares[..., :2].sum() / 2))

        limits = (math.log(1e-8), 0.0 if banks else math.log(10))
        beta = math.exp(minimize_scalar(distance, bounds=limits, options={"xatol": 0.02}).x)
    divide(beta, spectrum)
    if mirror:
        return device.fft("idctn", spectrum, norm="ortho", overwrite_x=True), beta
    return device.fft("irfftn", spectrum, s=data.shape, overwrite_x=True), beta
