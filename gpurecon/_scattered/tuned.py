"""The constants of the scattered fit that come from measurement, not from a formula.

``python -m bench.tuning`` varies each of them, and prints the figure that it trades.
"""

# The smoother. Measured as the time of a fit to even samples and to tracks, in 2-D and 3-D.

PATCH_RATIO = 8.0
"""Patches pay where the data's part of the diagonal is this many times the penalty's."""

PATCH_EVENNESS = 0.01
"""On a coarse level, a patch whose least such ratio is above this share of its largest does not pay:
where data are that even, the finer levels have left it nothing to do."""

SINGLE_PRECISION_RATIO = 1e5
"""float32 serves in the preconditioner while the data are at most this many times the penalty, so
that their round-off stays well below it."""

CHEBYSHEV_DEGREE = 2
"""Of the smoother on a matrix-free level."""

# The choice of smoothing on tracks. Measured as the held-out error on the Baja soundings and the Rio
# flight lines, and on synthetic tracks.
#
# Real tracks disagree where they pass close by, and little smoothing or tension turns that into steep
# slopes. Blocks hold both tracks out together and cannot show it. So on tracks a step towards less
# must lower the logarithm of the error by this much.

GAIN_FOR_LESS_SMOOTHING = 0.12
GAIN_FOR_LESS_TENSION = 0.07

FILLS_THE_SPACE = 0.65
"""Blocks are as wide as the gaps once halving them multiplies the occupied ones by this share of
2 ** axes. Even samples give 1, and tracks in a plane 0.5."""

HELD_OUT_SHARE = 0.2
"""Of the blocks."""

# The estimate of memory. Measured as the estimate over the real peak, which should be near 1.

CYCLE_VECTORS = 3.75
"""That a level holds for each channel: b, x and r, and the buffers between axes."""

GALERKIN_SCRATCH = {2: 0.35, 3: 0.6}
"""By the number of axes: the stencils between a level and the next, as a share of the finer one."""

PATCHED_SHARE_BY_CHANCE = 0.2
"""Of a coarse level with a few samples to a cell, which chance leaves uneven."""

PATCHED_SHARE_AT_EDGES = 0.8
"""Of a level so small that most patches touch an edge."""
