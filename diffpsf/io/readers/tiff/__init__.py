"""The readers of TIFF files, and of the headers that microscopy programs add to them."""
