"""Work in chunks, on Dask. `gpurecon.distributed` is the public face of this package.

The scattered fit is a two-level Schwarz iteration:

- `tiling`, `tables`, `graphs`: tiles, the samples that travel between workers, and task graphs.
- `decomposition`: what every task is told.
- `tasks`: the numerical work on one tile, or on the coarse grid.
- `separate`, `sweeps`, `huber`, `masking`: the graphs that link those tasks.
- `source`, `gridding`: the tiles as a source for the fit's driver, and the way from and to Dask arrays.

`deconvolution` and `resizing` work on overlapping blocks.
`overflow` uses all three for jobs larger than a GPU.
"""

from . import overflow
from .deconvolution import deconvolve_in_blocks
from .gridding import grid_in_chunks
from .resizing import resize_in_blocks

__all__ = ["deconvolve_in_blocks", "grid_in_chunks", "overflow", "resize_in_blocks"]
