"""Deconvolution of photon counts: Richardson-Lucy, plain or accelerated and regularised.

- `camera`, `seams`: the camera's calibration, and borders that wrap.
- `blur`, `exposure`: how a scene becomes expected counts.
- `iteration`, `search`: the steps, and how many of them to take.
- `method`: all of that for one image, or one set of frames.
"""

from .camera import Camera
from .method import Request, Settings, fuse, recognise, recognise_frames, restore, settle
from .seams import wrapping_axes

__all__ = [
    "Camera",
    "Request",
    "Settings",
    "fuse",
    "recognise",
    "recognise_frames",
    "restore",
    "settle",
    "wrapping_axes",
]
