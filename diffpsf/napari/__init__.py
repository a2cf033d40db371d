"""The napari plug-in: widgets over the same functions as the command line."""
