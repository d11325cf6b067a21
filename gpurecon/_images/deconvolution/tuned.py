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

# Photon counts. Thresholds are in units of the root of a count.

PHOTON_RATE = 1.2
"""The length of a step, over that of a Richardson-Lucy step. With momentum, 4/3 would diverge."""

MOST_DAMPING = 0.25
DAMPING_COUNTS = 10
DAMPING_POWER = 0.4
"""In a step, a patch loses the first of these shares of its small coefficients. If the peak has more
counts than the second, the share falls as the third power of them."""

LEAST_SENSITIVITY = 0.1
"""Pixels that are seen less than this part of the best-seen one do not take longer steps for it."""

NOISE_THRESHOLD = 0.3
BRIGHT_THRESHOLD = 0.21
"""After the equivalent of t classic steps, a coefficient is small if it is under the first times √t,
and under the second times the bright parts' root over the fourth root of t."""

LEAST_SCORED_POWER = 1e-2
"""The held-out error weighs a frequency by one over the sum of this and the PSF's power."""

STEPS_PER_DECADE_OF_SPARSITY = 1.2
"""Beyond the best held-out error, for each factor of ten between the bright parts and the mean."""

MOST_PHOTON_STEPS = 150
"""As good as some 3000 classic steps. Beyond that, an imperfect PSF does more harm than noise."""
