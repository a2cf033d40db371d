"""Every threshold by which a bead fit is judged, each with its reason.

They were chosen on simulated microscopes, and `python benchmarks verdicts` tests them on others.
"""

# The status.
POOR_MISFIT = 0.22
"""The share of the signal that a fit may miss. Measured beads with right inputs leave 3 to 13%."""
LARGE_BLUR, POOR_BLUR = 0.2, 0.5
"""A blur's σ in wavelength / NA that is mentioned, and that fails. The Airy disc's own is 0.21."""
POOR_AMPLITUDE = 0.8
"""The RMS of the amplitude's modes from which on the pupil is dark in large parts."""
DEGENERATE_INFLATION = 10.0
"""The factor by which freeing a second group of parameters may raise a variance in the first."""

# Whether the data suffice.
MAX_WAVEFRONT_ERROR = 0.04
"""In waves RMS, from noise. Beyond it the fit has several optima, and its errors do not hold."""
SECOND_OPTIMUM_ERROR = 0.3 * MAX_WAVEFRONT_ERROR
"""From this error on, two pupils may fit about equally well, so a second start is tried."""
HOPELESS_ERROR = 1.25 * MAX_WAVEFRONT_ERROR
"""A bead this dim can be fitted in any number of wrong ways, so no input is blamed."""
MIN_SCAN_REACH, GOOD_SCAN_REACH = 1.0, 2.0
"""In depths of focus on each side. With less defocus, the even modes hardly change the image."""
MIN_IMAGE_WIDTH, GOOD_IMAGE_WIDTH = 3.0, 8.0
"""In wavelength / NA. A narrower image cuts off the rings that tell the aberrations."""
ENOUGH_PHOTONS = 1000
"""Photons a plane from which on a short scan or a small image is blamed, rather than the light."""

# Outlying beads.
OUTLIER_FACTOR, OUTLIER_MARGIN = 2.0, 0.02
"""A bead is an outlier past this factor on the typical misfit, plus this, which beads differ by."""
DOUBLET_BRIGHTNESS = 1.4
"""Times the usual brightness: about halfway from one bead to two."""

# Parameters that are shrunk to zero.
SHRINK_FALSE_ALARM, SHRINK_MAX_SCORE = 0.002, 3.8
"""A group stays free if noise gives its χ² this seldom, or one member is so many errors from zero."""

# A wrong pixel, z step, NA or wavelength.
CALIBRATION_GAIN_BY_CHANCE = 20.0
"""Twice the gain in log likelihood that six more parameters hardly reach by fitting noise."""
CLEARLY_LESS_MISFIT = 0.85
"""The share of the misfit that may remain with the scales free, since they take up a little of any."""
SIGNIFICANT_SCALE = 4.0
"""In standard errors, which include the three below."""
SCALE_ERROR = 0.015
"""Even with right inputs, what the model misses on a real bead moves each fitted scale this much."""
APERTURE_SCALE_ERROR = 0.035
"""A pupil that fades towards its rim looks like a lower NA, which moves both scales at once."""
SCANNED_LENGTH_ERROR = 0.06
"""A scanned PSF's length also depends on the pinhole and the laser's fill, which are seldom known."""
EQUAL_LOSS, EQUAL_MISFIT_SHARE = 6.0, 0.02
"""Two explanations are as good within this log likelihood from noise, plus this share of the misfit."""
GRAVE_Z_STEP, GRAVE_SCALE = 0.12, 0.18
"""As logarithms. A smaller error is named and widens the errors, but leaves a verdict."""
APERTURE_LIGHT, MIN_APERTURE = 0.85, 0.84
"""A share of the light, and the least radius that holds it, relative to the stated pupil's."""
SECTIONED_LOSS, SECTIONING_REACH = 0.45, 3.0
"""A loss of log light that no widefield microscope has, within so many depths of focus. Farther out,
a plane's light cannot be told from background."""

# Processed stacks.
EXPLAINED_MISFIT = 0.01
"""Below this the model is right, whatever the residual looks like."""
CLIPPING_EXCESS = 4.0
"""How much more often than its neighbours foretell the lowest value must occur."""
SMOOTHED_CORRELATION = 0.45
"""Of neighbouring voxels' noise. A camera's is near 0."""
PADDED_SHARE = 0.02
"""Less padding changes nothing that is worth a note."""
MIN_ROW_OFFSET, SIGNIFICANT_ROW_OFFSET = 0.15, 5.0
"""In pixels and in standard errors. Less blurs a bead by under a twentieth of a pixel."""
SHARPENED_VARIANCE = -0.02
"""An axial blur's variance, in depths of focus squared, that makes a bead a fifth too short."""
DARK_RING_DEPTH = 3.0
"""Below the background, in units of its scatter, which noise alone hardly reaches."""

# Errors beyond photon noise.
TYPICAL_INFLATION_BY_CHANCE, SINGLE_INFLATION_BY_CHANCE = 1.35, 7.0
"""How far parts of the data disagree by noise alone, in variances: the median mode, and any one."""
MIN_BEADS_FOR_SCATTER, SCATTER_BY_CHANCE = 4, 1.5
"""Fewer beads give no useful scatter, and beads of one PSF hardly reach this mean variance ratio."""
