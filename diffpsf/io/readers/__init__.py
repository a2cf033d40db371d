"""The readers of image files. Each lists the images in a file, with the metadata in its headers."""
