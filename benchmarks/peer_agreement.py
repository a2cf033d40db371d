"""GibsonLanni against MicroscPSF-Py, and RichardsWolf against psfmodels. Fails above 1e-4."""

import sys

import baselines
from common import error

import diffpsf as dp

GRID = dp.Grid((21, 41, 41), (0.2, 0.08, 0.08))
CASES = {
    "matched water": dp.Microscope(1.2, 0.51, 1.33),
    "oil, 5 µm into water": dp.Microscope(1.3, 0.55, 1.515, n_sample=1.33, depth=5),
    "air, 10 µm into water": dp.Microscope(0.8, 0.6, 1.0, n_sample=1.33, depth=10),
}


def main():
    print(
        "| case | GibsonLanni against MicroscPSF-Py | RichardsWolf against psfmodels |\n|---|---|---|"
    )
    worst = 0
    for name, scope in CASES.items():
        scalar = error(baselines.microscpsf(scope, GRID, refine=20), dp.GibsonLanni(scope, GRID)())
        vector = error(baselines.psfmodels(scope, GRID, refine=9), dp.RichardsWolf(scope, GRID)())
        print(f"| {name} | {scalar:.0e} | {vector:.0e} |")
        worst = max(worst, scalar, vector)
    return int(not worst < 1e-4)


if __name__ == "__main__":
    sys.exit(main())
