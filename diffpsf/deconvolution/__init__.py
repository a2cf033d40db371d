"""Deconvolution of images in memory. Nothing in this package reads or writes files."""
