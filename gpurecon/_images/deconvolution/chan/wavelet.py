"""Algorithm 3 of Chan et al.: iteration with thresholding in an undecimated wavelet packet.

With L and H the analysis by the low-pass mask, which is the blur, and by the high-pass ones, and a
star for synthesis by their duals, each step is ``f ← L* data + Σ H* T(H f)``. T denoises a band by
thresholding its own wavelet coefficients.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...._common import ConvergenceWarning, Tick, warn
from ...._device import Array, Device, Launch, Program
from .banks import Bank

Band = tuple[int, ...]
"""Which mask of the bank on each axis; all zeros is the low-pass band."""

Signs = tuple[int, ...]

_MOST_STEPS = 1000

# The iteration goes on while it lowers its squared distance from the pilot by this share within a
# tenth more steps, and two.
_WORTHWHILE = 3e-3
_PATIENCE = 1.1

_MEDIAN_OF_UNIT_NOISE = 0.6745  # of its absolute value


class _Filter(NamedTuple):
    """The record ``Filter`` of ``kernels/images/wavelets.h``."""

    length: int
    inner: int
    taps: int
    first: int
    sign: int
    add: bool
    soft: bool


class Packet:
    """Launches for the transform of arrays shaped like one.

    Under mirrored borders each band is even or odd along each axis, and has to be continued so:
    its signs follow it through the transform. They are 0 under periodic borders.
    """

    def __init__(self, device: Device, like: Array, banks: list[Bank], mirror: bool, soft: bool):
        self.device = device
        self._like = like
        self._soft = soft
        self._ndim = like.ndim
        self.signs: Signs = (int(mirror),) * like.ndim
        self.bands: list[Band] = list(itertools.product(*(range(len(b.masks)) for b in banks)))
        self._masks = [[device.asarray(m) for m in bank.masks] for bank in banks]
        self._duals = [[device.asarray(m[::-1]) for m in bank.duals] for bank in banks]
        self._parity = [[1 if m @ m[::-1] > 0 else -1 for m in bank.masks] for bank in banks]
        self._buffers: dict[object, Array] = {}

    def buffer(self, key: object) -> Array:
        """A work array, the same for the same key."""
        if key not in self._buffers:
            self._buffers[key] = self.device.xp.empty_like(self._like)
        return self._buffers[key]

    def _filter(
        self,
        mask: Array,
        axis: int,
        sign: int,
        source: Array,
        target: Array,
        add: bool = False,
        threshold: Array = None,
    ) -> Launch:
        shape = source.shape
        inner = math.prod(shape[axis + 1 :])
        record = _Filter(shape[axis], inner, len(mask), -(len(mask) // 2), sign, add, self._soft)
        return self.device.bind(
            "filter_axis",
            math.prod(shape[:axis]),
            shape[axis] * inner,
            filter=record,
            mask=mask,
            threshold=threshold,
            source=source,
            target=target,
        )

    def signs_of(self, band: Band, signs: Signs) -> Signs:
        """Of that band of an array with those signs."""
        return tuple(sign * self._parity[k][band[k]] for k, sign in enumerate(signs))

    def one_band(
        self,
        band: Band,
        signs: Signs,
        source: Array,
        target: Array,
        dual: bool = False,
        add: bool = False,
    ) -> Iterator[Launch]:
        """Analyse or synthesise one band; the signs are the source's."""
        for axis in range(self._ndim):
            last = axis == self._ndim - 1
            out = target if last else self.buffer(("pass", axis))
            mask = (self._duals if dual else self._masks)[axis][band[axis]]
            yield self._filter(mask, axis, signs[axis], source, out, add and last)
            source = out

    def details(
        self,
        signs: Signs,
        source: Array,
        target: Array,
        threshold: Callable[[Band], Array],
        band: Band = (),
    ) -> Iterator[Launch]:
        """Set the target to the sum of the thresholded high-pass bands, synthesised.

        It recurses over the axes; ``band`` has the masks of those that are done.
        """
        axis = len(band)
        add = False
        for k, (mask, dual) in enumerate(zip(self._masks[axis], self._duals[axis], strict=True)):
            own = (*band, k)
            part = self.buffer(("pass", axis))
            if axis < self._ndim - 1:
                yield self._filter(mask, axis, signs[axis], source, part)
                below = part
                part = self.buffer(("sum", axis))
                yield from self.details(signs, below, part, threshold, own)
            elif any(own):
                yield self._filter(mask, axis, signs[axis], source, part, threshold=threshold(own))
            else:
                continue
            yield self._filter(dual, axis, signs[axis] * self._parity[axis][k], part, target, add)
            add = True
        if not add:  # an axis with no blur has the low-pass mask alone
            yield self.device.bind("clear", 1, target.size, x=target)

    def denoise(
        self,
        signs: Signs,
        source: Array,
        target: Array,
        threshold: Callable[[Band], Array],
        levels: int,
    ) -> Iterator[Launch]:
        """The operator T of the paper, which may overwrite the source."""
        low = self.bands[0]
        yield from self.details(signs, source, target, threshold)
        coarse = source if self._ndim > 1 else self.buffer(("low", levels))
        yield from self.one_band(low, signs, source, coarse)
        if levels > 1:
            source = coarse
            coarse = self.buffer(("level", levels))
            yield from self.denoise(signs, source, coarse, threshold, levels - 1)
        yield from self.one_band(low, signs, coarse, target, dual=True, add=True)


class _Stage(NamedTuple):
    """The work of one step on one high-pass band."""

    measure: Program
    """Analyse the band, and its finest diagonal sub-band, by which its noise is judged."""
    threshold: Array
    clean: Program
    """Denoise the band, and add its synthesis to the next iterate."""


def _always(threshold: Array, band: Band) -> Array:
    return threshold


def threshold_iteration(
    device: Device,
    data: Array,
    banks: list[Bank],
    mirror: bool,
    soft: bool,
    levels: int,
    steps: int | None,
    pilot: Array,
    tick: Tick,
) -> tuple[Array, int]:
    """The result and the steps taken: as many as asked, or until it stops nearing the pilot."""
    xp = device.xp
    packet = Packet(device, data, banks, mirror, soft)
    even = packet.signs
    low_pass, *high_passes = packet.bands
    if not high_passes:
        return data.copy(), 0
    band = packet.buffer("band")
    cleaned = packet.buffer("cleaned")
    current = xp.empty_like(data)
    following = xp.empty_like(data)
    thresholds = {own: xp.zeros(1) for own in high_passes}

    start_from_data = device.program(packet.one_band(low_pass, even, data, following, dual=True))
    stages = []
    for own, threshold in thresholds.items():
        signs = packet.signs_of(own, even)
        measure = [
            *packet.one_band(own, even, current, band),
            *packet.one_band(high_passes[-1], signs, band, cleaned),
        ]
        clean = [
            *packet.denoise(signs, band, cleaned, functools.partial(_always, threshold), levels),
            *packet.one_band(own, signs, cleaned, following, dual=True, add=True),
        ]
        stages.append(_Stage(device.program(measure), threshold, device.program(clean)))
    denoise_result = device.program(
        packet.denoise(even, band, cleaned, thresholds.__getitem__, levels)
    )
    # Donoho's universal threshold, for each unit of the median absolute coefficient.
    universal = math.sqrt(2 * math.log(data.size)) / _MEDIAN_OF_UNIT_NOISE

    def take_step() -> None:
        current[...] = following
        start_from_data()
        for stage in stages:
            stage.measure()
            stage.threshold[...] = universal * xp.median(xp.abs(cleaned))
            stage.clean()

    def result() -> Array:
        """Valid until the next step."""
        band[...] = following
        denoise_result()
        return cleaned

    start_from_data()
    if pilot is not None:
        return _nearest_to_pilot(device, take_step, result, pilot, tick)
    assert steps is not None
    for _ in range(steps):
        take_step()
        tick(math.nan)
    return result(), steps


def _nearest_to_pilot(
    device: Device, take_step: Program, result: Callable[[], Array], pilot: Array, tick: Tick
) -> tuple[Array, int]:
    best = None
    best_step = worthwhile_step = 0
    best_distance = worthwhile_distance = math.inf
    for step in range(1, _MOST_STEPS + 1):
        take_step()
        estimate = result()
        distance = float(device.xp.square(estimate - pilot).mean())
        tick(math.sqrt(distance))
        if distance < best_distance:
            best, best_distance, best_step = estimate.copy(), distance, step
        if distance < worthwhile_distance * (1 - _WORTHWHILE):
            worthwhile_distance, worthwhile_step = distance, step
        elif step >= 2 + _PATIENCE * worthwhile_step:
            return best, best_step
    warn(
        f"the wavelet iteration was still improving after {_MOST_STEPS} steps: pass iterations=, "
        "or use method='auto'",
        ConvergenceWarning,
    )
    return best, best_step
