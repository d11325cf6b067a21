"""Algorithm 3 of Chan et al.: iteration with thresholding in an undecimated wavelet packet."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._backend import Array, Device, Launch, Tick, checks
from .banks import Bank

Band = tuple[int, ...]
Signs = tuple[int, ...]

_MOST_STEPS = 1000
_WORTHWHILE = 3e-3  # of the squared distance, within a tenth more steps


class Filter(NamedTuple):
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
        self.device, self._like, self._soft, self._ndim = device, like, soft, like.ndim
        self.signs: Signs = (int(mirror),) * like.ndim
        self.bands: list[Band] = list(itertools.product(*(range(len(b.masks)) for b in banks)))
        self._masks = [[device.asarray(m) for m in bank.masks] for bank in banks]
        self._duals = [[device.asarray(m[::-1]) for m in bank.duals] for bank in banks]
        self._parity = [[1 if m @ m[::-1] > 0 else -1 for m in bank.masks] for bank in banks]
        self._buffers: dict[object, Array] = {}

    def buffer(self, key: object) -> Array:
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
        record = Filter(shape[axis], inner, len(mask), -(len(mask) // 2), sign, add, self._soft)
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
        """Set the target to the sum of the thresholded high-pass bands, synthesised."""
        axis, add = len(band), False
        for k, (mask, dual) in enumerate(zip(self._masks[axis], self._duals[axis], strict=True)):
            own, part = (*band, k), self.buffer(("pass", axis))
            if axis < self._ndim - 1:
                yield self._filter(mask, axis, signs[axis], source, part)
                below, part = part, self.buffer(("sum", axis))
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
            source, coarse = coarse, self.buffer(("level", levels))
            yield from self.denoise(signs, source, coarse, threshold, levels - 1)
        yield from self.one_band(low, signs, coarse, target, dual=True, add=True)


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
    xp, packet = device.xp, Packet(device, data, banks, mirror, soft)
    (low, *high), even = packet.bands, packet.signs
    if not high:
        return data.copy(), 0
    band, cleaned = packet.buffer("band"), packet.buffer("cleaned")
    current, following = xp.empty_like(data), xp.empty_like(data)
    limits = xp.zeros(len(high))
    limit = {own: limits[k : k + 1] for k, own in enumerate(high)}
    begin = device.program(packet.one_band(low, even, data, following, dual=True))
    stages = []
    for own in high:
        signs = packet.signs_of(own, even)
        # The noise of a band is judged by its finest diagonal sub-band.
        measure = [
            *packet.one_band(own, even, current, band),
            *packet.one_band(high[-1], signs, band, cleaned),
        ]
        clean = [
            *packet.denoise(signs, band, cleaned, lambda _, own=own: limit[own], levels),  # type: ignore[misc]
            *packet.one_band(own, signs, cleaned, following, dual=True, add=True),
        ]
        stages.append((device.program(measure), limit[own], device.program(clean)))
    close = device.program(packet.denoise(even, band, cleaned, limit.__getitem__, levels))
    universal = math.sqrt(2 * math.log(data.size)) / 0.6745

    begin()
    best, nearest, taken = None, math.inf, 0
    mark, marked = math.inf, 0  # the last step that was a worthwhile gain
    for step in range(1, (steps or _MOST_STEPS) + 1):
        current[...] = following
        begin()
        for measure_band, own_limit, clean_band in stages:
            measure_band()
            own_limit[...] = universal * xp.median(xp.abs(cleaned))
            clean_band()
        if pilot is None and step != steps:
            tick(math.nan)
            continue
        band[...] = following
        close()
        if pilot is None:
            return cleaned, step
        distance = float(xp.square(cleaned - pilot).mean())
        tick(math.sqrt(distance))
        if distance < nearest:
            best, nearest, taken = cleaned.copy(), distance, step
        if distance < mark * (1 - _WORTHWHILE):
            mark, marked = distance, step
        elif step >= 2 + 1.1 * marked:
            return best, taken
    checks.warn_not_converged(
        f"the wavelet iteration was still improving after {_MOST_STEPS} steps: pass iterations=, "
        "or use method='auto'"
    )
    return best, taken
