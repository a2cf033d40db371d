"""Restoring images. Arrays in, arrays or result objects out."""
