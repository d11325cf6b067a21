"""Deconvolution of photon counts: Richardson-Lucy, plain or accelerated and regularised.

- `seams`: borders that wrap.
- `blur`, `exposure`: how a scene becomes expected counts.
- `iteration`, `search`: the steps, and how many of them to take.
- `method`: all of that behind the protocol.
"""

from .method import PhotonCounting, RichardsonLucy

__all__ = ["PhotonCounting", "RichardsonLucy"]
