name: diffpsf
display_name: diffpsf
categories: ["Image Processing", "Simulation", "Measurement"]
contributions:
  commands:
    - id: diffpsf.simulate
      title: Simulate a PSF
      python_name: diffpsf.napari._simulate:SimulateWidget
    - id: diffpsf.fit
      title: Fit beads
      python_name: diffpsf.napari._fit:FitWidget
    - id: diffpsf.deconvolve
      title: Deconvolve
      python_name: diffpsf.napari._deconvolve:DeconvolveWidget
  widgets:
    - command: diffpsf.simulate
      display_name: Simulate a PSF
    - command: diffpsf.fit
      display_name: Fit beads
    - command: diffpsf.deconvolve
      display_name: Deconvolve
