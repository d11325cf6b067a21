"""Several frames of one scene.

- `motions`, `registration`: where each frame lies, and finding that.
- `sensors`: what the frames see of the scene.
- `burst`: a first fit to them all, which shows the frames and pixels that disagree.
"""

from .burst import Burst
from .motions import Motions
from .registration import SMALLEST_SIDE, find_motions, matched_motions
from .sensors import AffineFrames, Frames

__all__ = [
    "SMALLEST_SIDE",
    "AffineFrames",
    "Burst",
    "Frames",
    "Motions",
    "find_motions",
    "matched_motions",
]
