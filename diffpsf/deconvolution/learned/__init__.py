"""A U-Net that improves on Richardson-Lucy deconvolution, and its training on simulated samples."""
