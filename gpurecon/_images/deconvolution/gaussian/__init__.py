"""Least squares and patch shrinkage, the method for photographs and other data with even noise.

- `pixels`: the scene behind one image.
- `restoration`: the iteration.
- `method`: all of that behind the protocol.
"""

from .method import PatchShrinkage, wiener_estimate

__all__ = ["PatchShrinkage", "wiener_estimate"]
