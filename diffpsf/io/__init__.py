"""Files: microscope stacks in; PSFs, Zernike tables and results in and out."""
