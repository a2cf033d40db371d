"""How much of an aberration is left after the advice is followed, on independently simulated beads."""

import multiprocessing
import sys
from pathlib import Path

import numpy as np
from common import Target, table

import diffpsf as dp

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.adjustments import follow, share_left, with_faults
from tests.beads import bead_image, camera_counts

CASES = {  # Each has the objective's NA and immersion index, and its faults.
    "0.95 air, 6 µm too thick": (0.95, 1.0, {"thickness": 6}),
    "0.75 air, 25 µm too thin": (0.75, 1.0, {"thickness": -25}),
    "0.85 air, tilted by 0.4°": (0.85, 1.0, {"tilt": (0.007, 0)}),
    "1.2 water, 12 µm too thin": (1.2, 1.33, {"thickness": -12}),
    "1.2 water, tilted by 0.6°": (1.2, 1.33, {"tilt": (0.006, -0.008)}),
    "1.3 silicone, both": (1.3, 1.406, {"thickness": 12, "tilt": (-0.008, 0.004)}),
    "1.4 oil, index 0.005 too low": (1.4, 1.518, {"immersion": -0.005}),
}


def measure(name):
    (na, n, faults), rng = CASES[name], np.random.default_rng(list(CASES).index(name))
    stated = dp.Microscope(na, 0.52, n)
    actual, depth = with_faults(stated, faults), 1 / float(stated.cutoff[0])
    spacing, z = (depth / 4, *[0.22 * 0.52 / na] * 2), np.linspace(-3, 3, 25) * depth
    place, z = (0, 20.3 * spacing[1], 19.8 * spacing[2]), z + dp.metrics.best_focus(actual)
    others = dict(zip((5, 6, 9, 10), rng.normal(0, 0.01, 4), strict=True))
    light = bead_image(actual, others, (25, 41, 41), spacing, place, z=z, fine=(56, 96))
    advice = dp.report.advice(dp.fit(camera_counts(1e4 * light), stated, spacing))
    left = share_left(stated, faults, follow(faults, advice))
    return name, left, " ".join(item.message for item in advice)


def run(folder):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = pool.map(measure, CASES, chunksize=1)
    table(
        ("fault", "RMS left", "advice"), [(name, f"{left:.0%}", text) for name, left, text in rows]
    )
    worst = max(left for _, left, _ in rows)
    return [
        Target(
            "Following the advice removes 80% of the aberration", f"{1 - worst:.0%}", worst <= 0.2
        )
    ]


if __name__ == "__main__":
    table(Target._fields, run(None))
