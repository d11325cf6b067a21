"""Mapping an image forward.

- `fitted`: any map, by fitting the output to the pixels where they land.
- `affine`: an affine map, by looking each output pixel up in the image.
- `api`: the public function.
"""

from .api import warp

__all__ = ["warp"]
