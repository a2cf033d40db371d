"""From a PSF to what a camera records, composed from any method."""
