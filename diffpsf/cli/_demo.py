"""`diffpsf demo`."""

import itertools
from pathlib import Path
from typing import Annotated

import diffpsf as dp

from ._cache import speed_up_compiling
from ._flags import Overwrite, option
from ._summary import print_fit, print_written
from ._terminal import progress_bar

_TRUTH = {5: 0.025, 6: -0.040, 7: -0.020, 8: 0.035}
_SPACING = (0.2, 0.09, 0.09)
_PICTURE = "fit.png"


def demo(
    output: Annotated[
        Path | None, option("The folder to write; diffpsf-demo by default.", "--output", "-o")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a noisy bead with coma and astigmatism, and fit it. It needs no files."""
    import numpy as np

    from .._atomic import check_writable, owning
    from ..report._figure import png
    from ..report._outputs import output_paths, write_outputs

    if output is None:
        names = (Path("diffpsf-demo" + f"-{n}" * (n > 1)) for n in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())
    check_writable([*output_paths(output, False), output / _PICTURE], overwrite)
    speed_up_compiling()
    print("A 1.2 NA water objective images a bead at 520 nm, with 20,000 photons a plane.")
    with owning(output / "result.json"), progress_bar() as report:
        report("Simulating", 0)
        scope = dp.Microscope(na=1.2, wavelength=0.52, n_immersion=1.33)
        model = dp.Polar(
            scope, dp.Grid((21, 47, 47), _SPACING), dp.Pupil(_TRUTH), integrate_pixels=True
        )
        photons = 20_000 * np.asarray(model(position=(0.13, -0.11, 0.2))) + 10
        counts = (100 + 2 * np.random.default_rng(0).poisson(photons)).astype(np.uint16)

        result = dp.fit(
            counts, scope, _SPACING, progress=lambda text, share: report(text, 0.8 * share)
        )
        report("Writing the report", 0.8)
        picture = png(dp.report.plot_fit(result, counts))
        paths, _ = write_outputs(
            output,
            result,
            counts,
            imagej=False,
            overwrite=overwrite,
            truth=_TRUTH,
            extras={_PICTURE: picture},
            announce=lambda judged: print_fit(result, judged, _TRUTH),
        )
    print_written(paths)
