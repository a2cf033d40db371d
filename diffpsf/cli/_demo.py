"""`diffpsf demo`, which simulates a bead with known aberrations and fits it."""

import itertools
from pathlib import Path
from typing import Annotated

import diffpsf as dp

from .._atomic import check_writable, lock_output
from ._cache import enable_compilation_cache
from ._flags import Overwrite, output_option
from ._summary import print_fit, print_written
from ._terminal import progress_bar

_TRUE_ZERNIKE = {5: 0.025, 6: -0.040, 7: -0.020, 8: 0.035}  # µm RMS, by Noll index


def demo(
    output: Annotated[
        Path | None, output_option("The folder to write; diffpsf-demo by default.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a noisy bead with coma and astigmatism, and fit it. The demo needs no files."""
    import numpy as np

    from ..report._figure import png_bytes
    from ..report._outputs import output_paths, write_outputs

    if output is None:
        names = (Path(f"diffpsf-demo-{n}" if n > 1 else "diffpsf-demo") for n in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())
    check_writable([*output_paths(output, imagej=False), output / "fit.png"], overwrite)
    enable_compilation_cache()
    print("A 1.2 NA water objective images a bead at 520 nm, with 20,000 photons a plane.")
    with lock_output(output / "result.json"), progress_bar() as progress:
        progress("Simulating", 0)
        microscope = dp.Microscope(na=1.2, wavelength=0.52, n_immersion=1.33)
        spacing = (0.2, 0.09, 0.09)  # (z, y, x) in µm
        grid = dp.Grid((21, 47, 47), spacing)
        # `Polar` computes the vectorial PSF by quadrature over the pupil in polar coordinates.
        model = dp.Polar(microscope, grid, dp.Pupil(_TRUE_ZERNIKE), integrate_pixels=True)
        photons = 20_000 * np.asarray(model(position=(0.13, -0.11, 0.2))) + 10
        counts = (100 + 2 * np.random.default_rng(0).poisson(photons)).astype(np.uint16)

        result = dp.fit(counts, microscope, spacing, progress=lambda t, f: progress(t, 0.8 * f))
        progress("Writing the report", 0.8)
        paths, _ = write_outputs(  # It calls `on_verdict` with the optics' grade before plotting.
            output,
            result,
            counts,
            imagej=False,  # The PSF is written as OME-TIFF, not as ImageJ's TIFF.
            overwrite=overwrite,
            truth=_TRUE_ZERNIKE,
            other_files={"fit.png": png_bytes(dp.report.plot_fit(result, counts))},
            on_verdict=lambda optics_verdict: print_fit(result, optics_verdict, _TRUE_ZERNIKE),
        )
    print_written(paths)
