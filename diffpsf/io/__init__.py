"""Reading and writing files: microscope stacks, PSFs, Zernike tables and the results of fits."""
