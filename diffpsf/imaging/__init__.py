"""Image formation: from the PSF of any model to what a camera records."""
