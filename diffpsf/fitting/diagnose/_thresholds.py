"""Every threshold by which a bead fit is judged, each with its reason.

They were chosen on simulated microscopes, and `python benchmarks verdicts` tests them on others. A
fit's misfit is its RMS residual beyond the noise, as a fraction of the signal.
"""

# Whether the fit has succeeded.
MAX_MISFIT = 0.22
"""A fit with a larger misfit is poor. Real beads with correctly stated optics leave 3 to 13%."""
LARGE_BLUR, MAX_BLUR = 0.2, 0.5
"""A fitted Gaussian blur is reported above the first σ, and fails the fit above the second. The unit is
wavelength / NA, in which an Airy disc has σ = 0.21."""
MAX_AMPLITUDE_RMS = 0.8
"""If the modes of the pupil's amplitude have a larger RMS, large parts of the pupil are dark."""
MAX_VARIANCE_INFLATION = 10.0
"""Two parameter groups are degenerate if freeing one raises a variance in the other by this factor."""

# Whether the data suffice. The first three are standard errors of the wavefront, in wavelengths RMS.
MAX_WAVEFRONT_ERROR = 0.04
"""With more noise than this, the fit has several optima, and its standard errors do not hold."""
MIN_ERROR_FOR_SECOND_START = 0.3 * MAX_WAVEFRONT_ERROR
"""With more noise than this, two pupils may fit about equally well, so the fit tries a second start."""
MAX_ERROR_FOR_CALIBRATION = 1.25 * MAX_WAVEFRONT_ERROR
"""With more noise than this, many wrong models fit, so the stated optics are not checked."""
MIN_SCAN_RANGE, GOOD_SCAN_RANGE = 1.0, 2.0
"""The scan needs this many depths of focus on each side, or the even modes hardly change the image."""
MIN_IMAGE_WIDTH, GOOD_IMAGE_WIDTH = 3.0, 8.0
"""An image narrower than this, in wavelength / NA, cuts off the rings that reveal the aberrations."""
ENOUGH_PHOTONS = 1000
"""With more photons per plane, a short scan or a small image is blamed rather than the exposure."""

# Outlying beads.
OUTLIER_FACTOR, OUTLIER_MARGIN = 2.0, 0.02
"""An outlier's misfit exceeds factor × typical misfit + margin. The margin is good beads' scatter."""
MIN_DOUBLET_BRIGHTNESS = 1.4
"""An outlier above this multiple of the median brightness, about halfway to 2, counts as two beads."""

# Optional parameters, which are shrunk to zero unless the data call for them.
SHRINK_MIN_P_VALUE, SHRINK_MAX_Z_SCORE = 0.002, 3.8
"""A group stays free if its χ² has a smaller p-value, or if one of its members has a larger z-score."""

# Wrong inputs: the pixel size, z step, NA or wavelength that the user stated. A refit reveals them by
# freeing two scales (the true pixel size and z step over the stated ones) and four terms of sectioning
# (a loss of photons away from the focus, as under a light sheet).
CALIBRATION_GAIN_BY_CHANCE = 20.0
"""These six parameters hardly ever lower the deviance by this much if they fit only noise."""
MAX_REFIT_MISFIT_RATIO = 0.85
"""The refit must leave under this fraction of the misfit, since free scales always absorb a little."""
MAX_DECISIVE_MISFIT_RATIO = 0.5**0.5
"""Unless the refit explains half of the residual's power, the main fault is something else. The input is
then reported and widens the standard errors, but does not stop the optics from getting a grade."""
MIN_INPUT_SIGNIFICANCE = 4.0
"""An input this many standard errors off is blamed. Its error includes each `*_UNCERTAINTY` below."""
SCALE_UNCERTAINTY = 0.015
"""Even with correct inputs, what the model misses on a real bead moves each scale this much."""
APERTURE_UNCERTAINTY = 0.035
"""A pupil that fades towards its rim looks like a lower NA, which moves both scales at once."""
SCANNED_LENGTH_UNCERTAINTY = 0.06
"""In a scanning microscope, such as a confocal, the axial scale is this much less certain. The PSF's
length along z then depends on the pinhole and on how the laser fills the pupil, both seldom known."""
TIED_LOSS_MARGIN, TIED_LOSS_FRACTION = 6.0, 0.02
"""Refits that blame different inputs tie if their negative log likelihoods (losses) differ by less than
this margin plus this fraction of the loss beyond the noise."""
MAX_Z_STEP_ERROR, MAX_SCALE_ERROR = 0.12, 0.18
"""If |log(fitted / stated)| is below the first for the z step, or the second for another input, the
input is reported and widens the standard errors, but does not stop the optics from getting a grade."""
ENCIRCLED_ENERGY, MIN_APERTURE_RATIO = 0.85, 0.84
"""The NA is overstated if the pupil radius encircling this energy is below this ratio of its start."""
MIN_SECTIONING_LOSS, MAX_SECTIONING_DEFOCUS = 0.45, 3.0
"""No widefield microscope loses this much log intensity within this many depths of focus. Farther
out, a plane's signal cannot be told from background."""

# Signs that a stack is not raw, but was clipped, filtered, padded or deconvolved.
NEGLIGIBLE_MISFIT = 0.01
"""Below this misfit the model is right, whatever the residual looks like."""
MIN_CLIPPING_EXCESS = 4.0
"""Clipping makes the lowest value this many times as common as the next two histogram bins predict."""
MAX_NOISE_CORRELATION = 0.45
"""The noise of neighbouring pixels may be this correlated. A camera's correlation is near 0."""
MIN_PADDED_FRACTION = 0.02
"""If a smaller fraction of the voxels is constant padding, that is not worth a note."""
MIN_ROW_OFFSET, MIN_ROW_OFFSET_SIGNIFICANCE = 0.15, 5.0
"""Alternate rows must be offset by this many pixels and standard errors to be reported. A smaller
offset blurs a bead by under 0.05 pixels."""
MIN_AXIAL_BLUR_VARIANCE = -0.02
"""A fitted axial blur has a negative variance if the bead is shorter than the PSF, as it may be after
deconvolution. At this variance, in depths of focus squared, the bead is 20% shorter."""
MAX_DARK_RING_DEPTH = 3.0
"""A ring this many standard deviations below the background suggests deconvolution, not noise."""

# Uncertainty beyond photon noise, as ratios of the observed variance to the expected one.
TYPICAL_INFLATION_BY_CHANCE, SINGLE_INFLATION_BY_CHANCE = 1.35, 7.0
"""Each mode has a ratio that measures how far fits to subsets of the voxels differ from the whole fit.
Noise alone can raise the median of the modes' ratios to the first value, and one ratio to the second."""
MIN_BEADS_FOR_SCATTER, SCATTER_BY_CHANCE = 4, 1.5
"""Scatter between beads adds to the errors only with at least this many beads, and only if the mean
ratio over the optical parameters exceeds this value, which noise seldom does."""
