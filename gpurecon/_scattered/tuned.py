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

SKEW_FOR_PATCHES = 0.75
"""In 2-D, every node gets patches once a rotated metric couples the axes by this correlation, which
is 2.6 : 1 on the diagonal."""

# Matrix-free levels. Measured as the time of fits to dense, sparse and clustered samples.

CHEBYSHEV_DEGREE = 2
"""Of the smoother."""

HEAVY_CHEBYSHEV_DEGREE = 6
"""The same, where patches would pay."""

END_WEIGHT_POWER = 0.15
"""In the smoother's bound, a coefficient at a free end weighs this power of how many times less of its
squared B-spline lies on the grid. More would smooth the ends better, but their neighbours worse."""

FEWEST_MATRIX_FREE_NODES = {2: 2_000_000, 3: 20_000}
"""A smaller grid has stencils whenever they fit."""

MOST_MATRIX_FREE_DENSITY = {2: 0.1, 3: 2.0}
"""So has a level with more samples than this to a node."""

MOST_MATRIX_FREE_RATIO = 100.0
"""And so has a fit whose data outweigh the penalty's diagonal by more than this."""

MOST_MATRIX_FREE_SKEW = 0.6
"""Or whose metric couples two axes by more than this correlation, which is 2 : 1 on the diagonal."""

# The local likelihood. Measured as the held-out error on real surveys and on simulated fields.

SUBSET_SIZE = 1 << 17
"""The most samples that it looks at."""

NEIGHBOURS = {2: 16, 3: 24}
"""By the number of axes: that each block is predicted from."""

TARGETS = 4000
"""The blocks that are predicted, on all levels together."""

LEAST_NUGGET = 0.01
"""Noise with less than this share of the variance of a prediction from the nearest samples hardly
changes that prediction, so the samples cannot tell it from none; but the solver would take far longer."""

ANISOTROPY_EVIDENCE = 2.8
"""The standard errors by which a metric must raise the likelihood, if the samples are many."""

FEW_FOR_ANISOTROPY = 60
"""This over the number of samples is added: few overlap so much that the standard error is too low."""

EVENING = 0.25
"""For the metric, each neighbourhood's values are divided by this power of their own variance."""

COARSE_EMPHASIS = 1.5
"""For the metric on tracks, a block's weight is multiplied by this power of its side."""

MOST_CAUTION = 5.0
"""On tracks, heavy tails multiply κ² by at most so much."""

NUGGET_PER_CAUTION = 0.25
"""And each unit of that factor above 1 raises the least nugget by this, in `LEAST_NUGGET`'s terms."""

# Generalised cross-validation. Measured as the held-out error on tracks.

FILLS_THE_SPACE = 0.65
"""Blocks are as wide as the gaps once halving them multiplies the occupied ones by this share of
2 ** axes. Even samples give 1, and tracks in a plane 0.5."""

# Error maps. Measured as the time, and the error against a dense inverse.

DEVIATION_ERROR = 0.05
"""The RMS relative error of the deviation that draws are added for."""

FEWEST_DRAWS = 16

MOST_DRAWS = 80
"""With these the error is under 8 % even if no speckle can be told from detail."""

DRAW_TOL = 0.05
"""Of each draw's solve."""

# The estimate of memory. Measured as the estimate over the real peak, which should be near 1.

CYCLE_VECTORS = 3.75
"""That a level holds for each channel: b, x and r, and the buffers between axes."""

GALERKIN_SCRATCH = {2: 0.35, 3: 0.6}
"""By the number of axes: the stencils between a level and the next, as a share of the finer one."""

PATCHED_SHARE_BY_CHANCE = 0.2
"""Of a coarse level with a few samples to a cell, which chance leaves uneven."""

PATCHED_SHARE_AT_EDGES = 0.8
"""Of a level so small that most patches touch an edge."""
