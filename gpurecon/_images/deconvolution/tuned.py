"""The constants of the default method that come from measurement, not from a formula.

``python -m bench.tuning`` varies each of them, and prints the PSNR of restored test pictures.
Thresholds and noise levels are in units of the data's standard deviation.
"""

STEPS = 12
"""Rounds of least squares and denoising."""

FIRST_THRESHOLD = 1.0
LAST_THRESHOLD = 2.5
"""The denoiser's threshold falls from the first figure to the second times the noise."""

PULL = 1.4
"""A least-squares step is pulled towards the denoised scene by this times (noise / threshold)²."""

FIRST_LEAST_PULL = 5e-3
LAST_LEAST_PULL = 2e-4
"""With less pull than this, clean data would have the guess's errors at the borders amplified."""

LEAK_AS_NOISE = 0.03
"""What an imperfect PSF leaks is coloured. This share of its power at half a radian a pixel stands in
for it as noise. It was set on the photographs of Levin et al."""

MOST_LEAK = 0.05
"""The most noise that a leak may stand for."""

FRAME_SMOOTHING = 0.005
"""Of the fit by which frames are judged, relative to the data's strength, for each frame pixel."""

USUAL_FRAME_MISFIT = 1.2
"""A frame whose mean square misfit is above this many times the median frame's is weighted down."""

REGISTRATION_BLUR = 1.0
"""Aliasing lives near the Nyquist frequency, so frames are compared after this much blur, in pixels."""
