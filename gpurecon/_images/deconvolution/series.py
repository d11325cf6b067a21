"""The steps of a deconvolution, for the real channels of an image in memory or in chunks.

Each channel is a series, whose first axis is time. What is estimated at its busiest moment holds for all
moments, so that they can be compared.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from ..._device import Array, Device
from .channels import restore_channels
from .defects import MISSING
from .options import DeconvolutionOptions
from .planning import Plan, plan_channel
from .protocol import Restored
from .report import ChannelFacts
from .spectra import Psf


class Engine(Protocol):
    """What does the work on whole channels."""

    device: Device
    """That estimates are made on."""
    busiest: int
    """The moment that they are made at."""

    def to_host(self, part: Array) -> Array:
        """Return a small part of a channel as a NumPy array."""

    def defects(self, series: Array, plan: Plan) -> Array:
        """Return `Plan.defects` of each moment."""

    def without(self, series: Array, mask: Array) -> Array:
        """Return a series with NaN under a mask."""

    def restore(self, series: Array, plan: Plan) -> Restored:
        """Restore each moment."""


class RestoredSeries(NamedTuple):
    """One real channel after all the steps."""

    pixels: Array
    defects: Array
    """Where it was not believed, or None if that was not asked."""
    facts: ChannelFacts


def psf_of_each(
    kernels: Sequence[Array], real_channels: int, flat_axes: tuple[int, ...] = ()
) -> list[Psf]:
    """Return a PSF for each real channel, summed along some axes. Equal ones share a spectrum."""
    by_identity = {id(kernel): Psf(kernel.sum(axis=flat_axes)) for kernel in kernels}
    return [
        by_identity[id(kernel)] for kernel in kernels for _ in range(real_channels // len(kernels))
    ]


def restore_series(
    engine: Engine,
    channels: Sequence[Array],
    psfs: Sequence[Psf],
    backgrounds: Sequence[float],
    options: DeconvolutionOptions,
    may_be_colours: bool,
) -> list[RestoredSeries]:
    """Plan each channel, take out its defects, restore it, and put back what was blank or saturated."""

    def plan_for(series: Array, psf: Psf, own_options: DeconvolutionOptions) -> Plan:
        return plan_channel(engine.device, series[engine.busiest], psf, own_options, engine.to_host)

    plans = [plan_for(series, psf, options) for series, psf in zip(channels, psfs, strict=True)]
    marks: list[Array] = [
        engine.defects(series, plan) if plan.defect_finder else None
        for series, plan in zip(channels, plans, strict=True)
    ]
    believed = [
        series if own is None else engine.without(series, own & MISSING > 0)
        for series, own in zip(channels, marks, strict=True)
    ]

    def restore(k: int, series: Array, new_options: DeconvolutionOptions | None) -> Restored:
        if new_options is None:
            return engine.restore(series, plans[k])
        widest = max(plans[:3], key=lambda plan: plan.psf_width)
        plans[k] = plans[k]._replace(psf=widest.psf, psf_width=widest.psf_width)
        as_it_is = replace(new_options, find_defects=False, psf_width=1.0)
        return engine.restore(series, plan_for(series, widest.psf, as_it_is))

    methods = [plan.method for plan in plans]
    may_be_colours &= len(set(psfs)) == 1
    restored = restore_channels(believed, methods, options, restore, may_be_colours, engine.to_host)
    del believed
    results = []
    for k, (pixels, method) in enumerate(restored):
        mask = None
        if finder := plans[k].defect_finder:
            pixels, mask = finder.put_back(channels[k], marks[k], pixels), marks[k] > 0
        pixels = pixels.clip(*options.limits) if options.limits else pixels
        background = backgrounds[k * len(backgrounds) // len(channels)]
        results.append(
            RestoredSeries(
                pixels, mask, ChannelFacts(method.facts(), plans[k].psf_width, background)
            )
        )
    return results
