"""One volume from stacks of thick slices.

- `geometry`: the stacks' affines and the result's grid.
- `problem`: the least-squares fit of a scene to stacks.
- `alignment`: how the stacks have moved against the first, and their gains.
- `choice`: the regularisation, and whether to believe that alignment, by voxels that are held out.
- `api`: the public function.
"""

from .api import fuse

__all__ = ["fuse"]
