"""Point Gauss-Seidel sweeps on ``A x = b``, in colours so that they run in parallel."""

from .._device import Array, Launch
from .layout import Colours
from .stencil import PackedStencil


def point_sweep(
    stencil: PackedStencil,
    b: Array,
    x: Array,
    scratch: Array,
    backward: bool = False,
    from_zero: bool = False,
) -> list[Launch]:
    """A sweep in ``radius + 1`` colours along each axis. ``from_zero`` says that x is zero."""
    grid = stencil.layout.like(x)
    reach = [radius + 1 for radius in grid.radius]
    colours = Colours.of(grid.size, (1, 1, 1), reach, grid.periodic)
    phases = 1 + colours.count[2]  # the other lines' share, then each colour along the line
    launches = [
        stencil.device.bind(
            "relax_lines",
            colour.lines * grid.channels,
            grid.columns,
            phases,
            R=grid.radius[2],
            grid=grid,
            colours=colour,
            a=stencil.entries,
            b=b,
            x=x,
            rest=scratch,
            backward=backward,
            from_zero=from_zero,
        )
        for colour in colours.each()
    ]
    return launches[::-1] if backward else launches


def red_black_sweep(
    stencil: PackedStencil, b: Array, x: Array, backward: bool = False
) -> list[Launch]:
    """A sweep in two colours, for a stencil that couples nearest neighbours only."""
    grid = stencil.layout.like(x)
    return [
        stencil.device.bind(
            "relax_star",
            grid.rows,
            (grid.columns + 1) // 2,
            grid=grid,
            a=stencil.entries,
            b=b,
            x=x,
            parity=parity,
        )
        for parity in ((1, 0) if backward else (0, 1))
    ]
