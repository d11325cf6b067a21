"""Filling missing pixels, from the lowest layer up.

- `holes`, `windows`: which holes are wide, and the parts of a picture that a few holes depend on.
- `spline_fill`, `patch_fill`: the two methods. The second starts from the first.
- `choice`: whether the patches do better, and for how many steps, on pixels that are held out.
- `api`: the public function.
"""

from .api import METHODS, inpaint

__all__ = ["METHODS", "inpaint"]
