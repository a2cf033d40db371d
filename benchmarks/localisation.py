"""The errors of other programs' fitters with our spline, and with one made straight from beads.

Set PICASSO_PYTHON to the Python of an environment with picassosr, which needs one of its own.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Target, table

import diffpsf as dp
from diffpsf.io.writers._spline import SplineCalibration, write_smap
from diffpsf.jobs._write_spline import spline_coefficients

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import beads, molecules
from tests.molecules import PIXEL, PUPIL, microscope

NA, DEPTH, BEAD, BOX, PHOTONS, BACKGROUND = 1.4, 1.5, 0.1, 13, 5000, 10
_PICASSO = """
import sys, numpy, pandas
from picasso import io, localize
spline, boxes = io.load_spline_calibration(sys.argv[1]), numpy.load(sys.argv[2])
theta, middle = localize.fit_spots_spline(boxes, spline, mle=True), boxes.shape[-1] // 2
spots = pandas.DataFrame({"frame": range(len(boxes)), "x": middle, "y": middle, "net_gradient": 1})
found = localize.locs_from_fits_spline(spots, theta, boxes.shape[-1], False, spline, mle=True)
numpy.save(sys.argv[2], found.sort_values("frame")[["z", "y", "x"]].to_numpy() - [0, middle, middle])
"""


def fit_with_picasso(path, boxes):
    np.save(arrays := path.with_suffix(".npy"), np.float32(boxes))
    subprocess.run([os.environ["PICASSO_PYTHON"], "-c", _PICASSO, path, arrays], check=True)
    return np.load(arrays) * [1e-3, PIXEL, PIXEL]


def bead_stack(planes, step, side):
    """A bead that rests on the coverslip, with its best focus in the middle plane."""
    scope, z = microscope(NA, BEAD / 2), (np.arange(planes) - planes // 2) * step
    place, shape = (0, side // 2 * PIXEL, side // 2 * PIXEL), (planes, side, side)
    z = z + dp.metrics.best_focus(scope)
    spacing = step, PIXEL, PIXEL
    return beads.bead_image(scope, {}, shape, spacing, place, z=z, diameter=BEAD, pupil=PUPIL)


def run(folder):
    scope, rng, scratch = (
        microscope(NA, DEPTH),
        np.random.default_rng(5),
        tempfile.TemporaryDirectory(),
    )
    stage, files = dp.metrics.best_focus(scope), Path(scratch.name)
    places = molecules.places(rng, 29)
    light = PHOTONS * molecules.images(scope, stage, places, BOX) + BACKGROUND
    model = dp.Polar(scope, dp.Grid((21, 21), (PIXEL, PIXEL), z=[stage]), PUPIL)
    for name in ("model.mat", "model.hdf5"):
        dp.write_spline(files / name, model)
    counts = beads.camera_counts(1e5 * bead_stack(21, 0.1, 27))
    fit = dp.fit(counts, microscope(NA, BEAD / 2), (0.1, PIXEL, PIXEL), bead_diameter=BEAD)
    dp.write_spline(files / "fit.mat", fit, depth=DEPTH, focus=stage)
    write_smap(
        files / "bead.mat",
        SplineCalibration(spline_coefficients(bead_stack(81, 0.025, 21)), 40, 0.025, PIXEL, {}),
    )

    def smappy(name):
        return molecules.fit_with_smappy(files / name, light)

    found = {"The model's, in smappy": smappy("model.mat")}
    if "PICASSO_PYTHON" in os.environ:
        found["The model's, in Picasso"] = fit_with_picasso(files / "model.hdf5", light)
    exact = list(found)
    found["A fitted bead's, in smappy"], raw = smappy("fit.mat"), smappy("bead.mat")
    # A bead's spline knows no absolute z, so its mean error is forgiven.
    best = np.polyfit(raw[:, 0], places[:, 0], 1)[0]
    for name, factor in (
        ("", 1),
        (", z × n_sample / n_oil", 1.33 / 1.518),
        (f", z × {best:.2f} (best)", best),
    ):
        scaled = raw * [factor, 1, 1]
        found[f"Straight from the bead{name}"] = scaled - (scaled - places).mean(axis=0)
    worst = {name: 1e3 * np.abs(at - places).max(axis=0) for name, at in found.items()}
    rows = [(name, f"{nm[0]:.1f}", f"{nm[1:].max():.1f}") for name, nm in worst.items()]
    table(("spline", "worst z error (nm)", "worst x or y error (nm)"), rows)

    box = dp.Polar(
        scope, dp.Grid((BOX, BOX), (PIXEL, PIXEL), z=[stage]), PUPIL, integrate_pixels=True
    )
    ratios = []
    for place, mean in zip(places[::7], light[::7], strict=True):
        noisy = rng.poisson(mean, (4000, BOX, BOX))
        scatter = molecules.fit_with_smappy(files / "model.mat", noisy).std(axis=0)
        bound = dp.cramer_rao(box, PHOTONS, BACKGROUND, position=place, true_depth=True)
        ratios.append(scatter / bound[0])
    spread = f"{np.min(ratios):.2f} to {np.max(ratios):.2f}"
    return [
        *(
            Target(
                f"{name}: 3 nm in z, 1 nm across",
                str(worst[name].round(2)),
                all(worst[name] < [3, 1, 1]),
            )
            for name in exact
        ),
        Target(
            "Precision within 10% of the bound", spread, np.abs(np.subtract(ratios, 1)).max() < 0.1
        ),
    ]


if __name__ == "__main__":
    table(Target._fields, run(None))
