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

FINE_STEPS = 3
"""On a large image, so many of the last steps denoise with all their patches, and the others with half."""

SHARE_FOR_EVERY_SOLVE = 0.04
MOST_STEPS_PER_SOLVE = 5
"""If the first share of a result depends on unseen pixels, each step solves for them anew. With less,
fewer steps do, down to one in the second figure."""

LEAK_AS_NOISE = 0.03
"""What an imperfect PSF leaks is coloured. This share of its power at half a radian a pixel stands in
for it as noise. It was set on the photographs of Levin et al."""

MOST_LEAK = 0.05
"""The most noise that a leak may stand for."""

FRAME_SMOOTHING = 0.005
"""Of the fit by which frames are judged, relative to the data's strength, for each frame pixel."""

USUAL_FRAME_MISFIT = 1.2
"""A frame whose mean square misfit is above this many times the median frame's is weighted down."""

OUTLIER_MEDIANS = 10.0
LEAST_OUTLIER = 0.02
"""A frame's pixel is an outlier only if its misfit is above so many median misfits plus the second figure."""

OUTLIER_RATIOS = (1.5, 2.5, 4.0, 4.0)
"""In each round of the fit, it must also be so many times the mean misfit of all frames at its place."""

INTERPOLATION_AS_NOISE = 1.75
"""What linear interpolation loses of the smooth fit counts as noise, times this. Set on bursts of Boat,
Barbara and the camera man."""

REGISTRATION_TOLERANCE = 4.0
REGISTRATION_SLACK = 0.5
"""A pixel's weight in registration falls once its misfit passes so many RMS misfits, plus what a shift
of so many pixels would explain."""

AFFINE_GAIN = 0.05
"""Affine motions are taken if they lower the logarithm of the median frame's misfit by this."""

REGISTRATION_BLUR = 1.0
"""Aliasing lives near the Nyquist frequency, so frames are compared after this much blur, in pixels."""

# Photon counts. Thresholds are in units of the root of a count.

PHOTON_RATE = 1.2
"""The length of a step, over that of a Richardson-Lucy step. With momentum, 4/3 would diverge."""

MOST_DAMPING = 0.25
DAMPING_COUNTS = 10
DAMPING_POWER = 0.4
"""In a step, a patch loses the first of these shares of its small coefficients. If the peak has more
counts than the second, the share falls with them, by an exponent of minus the third figure."""

LEAST_SENSITIVITY = 0.1
"""Pixels that are seen less than this part of the best-seen one do not take longer steps for it."""

NOISE_THRESHOLD = 0.3
BRIGHT_THRESHOLD = 0.21
"""After the equivalent of t classic steps, a coefficient is small if it is under the first times √t,
and under the second times the bright parts' root over the fourth root of t."""

LEAST_SCORED_POWER = 1e-2
"""The held-out error weighs a frequency by one over the sum of this and the PSF's power."""

TRUSTED_MISFIT = 2.0
"""A band of frequencies whose least misfit is more than this times the noise's power counts for less."""

STEP_PRICE = 3e-4
"""Each step must lower the held-out error by this share over the root of the pixels, or it may be chance."""

STEPS_PER_DECADE_OF_SPARSITY = 1.2
"""Beyond the best held-out error, for each factor of ten between the bright parts and the mean."""

MOST_PHOTON_STEPS = 150
"""As good as some 3000 classic steps. Beyond that, an imperfect PSF does more harm than noise."""

# What an image tells of itself, and the choices that follow. Set on seeds 0 to 200 of
# `bench.flawed_images`. Evidence is a difference of log likelihoods.

SPECTRUM_EVIDENCE = 0.004
"""For each frequency: what a leak, or a correlation of the noise, must gain to be believed."""

STOP_BAND = 0.03
SHARE_IN_STOP_BAND = 0.4
"""Where the scene has less than the first share of the power, a correlation must gain the second share of
that evidence."""

DEFECT_DEVIATIONS = 6.0
"""A defect stands out from its neighbours by so many deviations of the noise."""

SHARPNESS_MARGIN = 1.5
LEAST_SHARPNESS = 2.0
"""A defect is the first figure times as sharp as the PSF, and stands out by at least the second times
the contrast among its neighbours."""

WIDTH_ERRORS = 2.0
"""The spectrum's evidence for a narrower PSF is lowered by so many standard errors among directions."""

WIDTH_DOUBT = 5.0
"""If the spectrum has more evidence than this against a narrower PSF, none is tried."""

WIDTH_EVIDENCE = 3.0
"""What a narrower PSF needs, if it changes the result as much as the result changes the image."""

TESTED_PIXELS = {1: 1 << 12, 2: 1 << 14, 3: 1 << 15}
"""By the number of axes: the size of the part on which methods and widths are compared."""

CHALLENGERS_MARGIN = 1.3
MARGIN_IN_EVEN_NOISE = 2.5
"""The factor by which a method's squared error must be lower, on a truth of its own making, for it to be
chosen: if the noise clearly grows with the light, and if not."""

MOST_HELD_OUT_RISE = 1.08
"""A pilot whose held-out error is more than this times the image's own gives a warning."""
