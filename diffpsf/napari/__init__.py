"""The napari plug-in, whose widgets call the same functions as the command line."""
