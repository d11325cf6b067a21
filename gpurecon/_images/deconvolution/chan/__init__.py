"""The methods of Chan, Chan, Shen and Shen, and Tikhonov's beside them.

- `banks`, `direct`, `wavelet`: the filter banks, Algorithms 1 and 2, and Algorithm 3.
- `interlace`: frames on a regular lattice, as one blurred image.
- `method`: all of that behind the protocol.
"""

from .method import PublishedMethod

__all__ = ["PublishedMethod"]
