"""The published methods. The paper picks their parameters by the true image; here a pilot stands in."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._common import Tick, checks
from ...._device import Array, Device
from .. import spectra
from ..evidence import Evidence
from ..frames import Burst
from ..gaussian import PatchShrinkage, wiener_estimate
from ..options import DeconvolutionOptions
from ..protocol import Facts, Rehearsal, Restored
from . import banks
from .direct import solve_directly
from .interlace import Lattice
from .wavelet import threshold_iteration

_ARRAYS_FOR_A_TRANSFORM = 5  # the spectra of the data, the PSF, its dual, the pilot and a trial


@dataclass(frozen=True)
class PublishedMethod:
    """A `Method` for "tikhonov", "dual" and "wavelet". What it estimates goes into its options."""

    options: DeconvolutionOptions
    ceiling = math.inf

    @classmethod
    def proposed(cls, evidence: Evidence, options: DeconvolutionOptions) -> Self:
        if options.method == "dual" and options.regularization is not None:
            checks.number("regularization", options.regularization, 0, 1)
        return cls(options)

    def rehearse(self, rehearsal: Rehearsal) -> Iterator[Array]:
        raise TypeError(f"method={self.options.method!r} has no rivals")

    def settled(self, evidence: Evidence) -> Self:
        return self._for_psf(evidence.psf)

    def _for_psf(self, psf: Array) -> Self:
        """Return it with the boundary settled, once it is clear that it can handle the PSF."""
        name, boundary = self.options.method, self.options.boundary
        is_symmetric = spectra.is_symmetric(psf)
        if name != "tikhonov" and banks.banks_for(psf) is None:
            raise ValueError(
                f"method={name!r} needs a separable, non-negative PSF of at most "
                f"{banks.LONGEST} taps on each axis: use method='auto' or 'tikhonov'"
            )
        if boundary == "symmetric" and not is_symmetric:
            raise ValueError(
                f"method={name!r} with boundary='symmetric' needs a PSF that is symmetric about "
                "its centre on each axis: use method='auto', or boundary='periodic'"
            )
        return self._with(boundary=boundary or ("symmetric" if is_symmetric else "periodic"))

    def _with(self, **changes: object) -> Self:
        return type(self)(replace(self.options, **changes))  # type: ignore[arg-type]

    @property
    def _is_iterative(self) -> bool:
        return self.options.method == "wavelet"

    @property
    def is_settled(self) -> bool:
        options = self.options
        return (options.iterations if self._is_iterative else options.regularization) is not None

    @property
    def _pilot_options(self) -> DeconvolutionOptions:
        return replace(self.options, boundary=None, iterations=None, limits=None)

    def _require_complete(self, device: Device, data: Array) -> None:
        if bool(device.xp.isnan(data).any()):
            raise ValueError(
                f"method={self.options.method!r} cannot handle missing pixels: use method='auto'"
            )

    def restore(self, device: Device, data: Array, psf: spectra.Psf, tick: Tick) -> Restored:
        self._require_complete(device, data)
        if self.is_settled:
            return self._solved(device, data, psf, None, tick)
        evidence = Evidence(device, data, psf.taps, device.to_host, finds_defects=False)
        default = PatchShrinkage.proposed(evidence, self._pilot_options)
        assert default
        # The pilot is linear if the method that it stands in for is.
        if self._is_iterative:
            pilot = default.restore(device, data, psf, tick).pixels
        else:
            pilot = wiener_estimate(evidence, psf, default.deviation)
        return self._with(noise=default.deviation)._solved(device, data, psf, pilot, tick)

    def _solved(
        self, device: Device, data: Array, psf: spectra.Psf, pilot: Array, tick: Tick
    ) -> Restored:
        """Solve with the parameter given, or else with that which comes nearest the pilot."""
        options, flat = self.options, data.ravel()
        if not self.is_settled and bool((flat == flat[0]).all()):
            return Restored(data.copy(), self)
        filter_banks = None if options.method == "tikhonov" else banks.banks_for(psf.taps)
        mirror = options.boundary == "symmetric"
        if filter_banks and self._is_iterative:
            arrays = 8 + 2 * data.ndim + 2 * options.levels  # two buffers for each axis and level
            checks.require_memory(
                device, arrays * data.nbytes, "the wavelet iteration", "crop the data"
            )
            result, steps = threshold_iteration(
                device,
                data,
                filter_banks,
                mirror=mirror,
                soft=options.threshold == "soft",
                levels=options.levels,
                steps=options.iterations,
                pilot=pilot,
                tick=tick,
            )
            return Restored(result, self._with(iterations=steps or None))
        needed = (_ARRAYS_FOR_A_TRANSFORM + device.fft_work_areas) * data.nbytes
        checks.require_memory(device, needed, "the transform", "crop the data")
        result, beta = solve_directly(
            device, data, psf, filter_banks, mirror, options.regularization, pilot
        )
        return Restored(result, self._with(regularization=beta))

    def fuse(self, burst: Burst, tick: Tick) -> Restored:
        device, frames = burst.device, burst.frames
        lattice = Lattice.of(burst, self.options.method)
        psf = burst.psf.taps
        for axis in range(2):
            psf = np.apply_along_axis(np.convolve, axis, psf, banks.sensor_mask(lattice.factor))
        method, whole_blur = self._for_psf(psf), spectra.Psf(psf)
        self._require_complete(device, frames)
        pilot = None
        if not self.is_settled:
            on_the_lattice = burst.moved_to(lattice.shifts)
            pilot = PatchShrinkage(self._pilot_options, 0).fuse(on_the_lattice, tick).pixels

        image = lattice.interlaced(device, frames)
        result, found = method._solved(device, image, whole_blur, pilot, tick)
        if lattice.has_gaps:  # refill them from the first result, and solve again
            lattice.refill(device, image, result, psf, method.options.boundary == "symmetric")
            result, found = method._solved(device, image, whole_blur, pilot, tick)
        return Restored(lattice.on_the_reference(device, result), found)

    def for_blocks(self, is_split: Sequence[bool]) -> tuple[Self, tuple[bool, ...]]:
        return self, (self.options.boundary == "periodic",) * len(is_split)

    def facts(self) -> Facts:
        options = self.options
        return Facts(
            options.boundary or "symmetric",
            options.noise,
            iterations=options.iterations,
            regularization=options.regularization,
        )
