"""The bead fit beside that of an earlier release, which is taken from this clone's history.

`python benchmarks/fit_release.py CASE...` runs only some of the cases.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import fit_speed
import numpy as np
from common import Target, duration, resident, table, timed

import diffpsf as dp

RELEASE, ROOT = "173543a", Path(__file__).parents[1]


def measured(counts, *optics, **options):
    """The seconds, the RMS error bar of Noll 5 to 22, and the process's peak bytes."""
    with warnings.catch_warnings(action="error", category=dp.FitWarning):
        result, seconds = timed(dp.fit, counts, *optics, **options)
    errors = [result.zernike_error.get(j, 0) for j in range(5, 23)]
    return seconds, float(np.sqrt(np.mean(np.square(errors)))), resident("VmHWM")


def field095():
    stack = dp.read_stack(Path(os.environ["DIFFPSF_DATA"], "beads/field095/planes"))
    return measured(stack, dp.Microscope(0.95, 0.52, 1.0), (0.3, 0.108, 0.108), bead_diameter=0.2)


def widths_only():
    """The whole command, from the start of Python to the last file, without a cache of programs."""
    planes = Path(os.environ["DIFFPSF_DATA"], "beads/field095/planes")
    flags = (
        "--widths-only --na 0.95 --wavelength 520nm --n-immersion 1 --pixel 108nm --z-step 300nm"
    )
    command = [
        sys.executable,
        "-m",
        "diffpsf",
        "fit",
        planes,
        *flags.split(),
        "--bead-diameter=200nm",
    ]
    environment = os.environ | {"DIFFPSF_CACHE": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as output:
        seconds = timed(subprocess.check_output, [*command, "-o", output], env=environment)[1]
    return seconds, 0, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


def many_beads():
    return measured(fit_speed.crowded_stack(300)[0], fit_speed.SCOPE, fit_speed.GRID.spacing)


def one_bead():
    stacks = [fit_speed.record(fit_speed.light(seed)[0], seed) for seed in range(6)]
    runs = [measured(counts, fit_speed.SCOPE, fit_speed.GRID.spacing) for counts in stacks]
    return np.median(runs[1:], axis=0).tolist()


def double_helix():
    sys.path.append(str(ROOT))
    from tests import beads

    counts = beads.camera_counts(3e4 * beads.engineered_bead_image(beads.double_helix))
    Path("/proc/self/clear_refs").write_text("5")
    return measured(counts, beads.TIRF, beads.TIRF_SPACING, free=["pixelwise"])


CASES = {"field095": 1, "widths_only": 3, "one_bead": 3, "double_helix": 1, "many_beads": 1}
"""Each case's number of turns, of which the median counts."""
MEASURED = ("field095", "widths_only")


def with_source(folder, case):
    program = f"import json, fit_release; print(json.dumps(fit_release.{case}()))"
    options = {"cwd": Path(__file__).parent, "env": os.environ | {"PYTHONPATH": str(folder)}}
    return json.loads(
        subprocess.check_output([sys.executable, "-c", program], **options).splitlines()[-1]
    )


def run(folder, cases=tuple(CASES)):
    cases = [case for case in cases if case not in MEASURED or "DIFFPSF_DATA" in os.environ]
    now, then = {}, {}
    with tempfile.TemporaryDirectory() as release:
        source = subprocess.check_output(["git", "archive", RELEASE, "diffpsf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=source, check=True)
        for case in cases:
            # The release does not finish the double helix, and cannot measure the widths alone.
            sources = [ROOT] if case in ("double_helix", "widths_only") else [ROOT, release]
            turns = [[with_source(one, case) for one in sources] for _ in range(CASES[case])]
            for found, medians in zip((now, then), np.median(turns, axis=0), strict=False):
                found[case] = medians
        if "widths_only" in now and "field095" not in then:
            then["field095"] = with_source(release, "field095")

    def cells(found, case):
        seconds, error, size = found.get(case, (0, 0, 0))
        return (
            f"{duration(seconds)}, {size / 1e9:.2f} GB" + f", ± {1e3 * error:.3f} nm" * bool(error)
            if seconds
            else ""
        )

    table(("fit", "now", RELEASE), [(case, cells(now, case), cells(then, case)) for case in now])
    targets = []
    for case, most in (("field095", 0.5), ("many_beads", 0.5), ("one_bead", 1.2)):
        if case in now:
            time, error, _ = now[case] / then[case]
            aim = f"{case}: {most}× the time of {RELEASE}, and 1.2× its errors"
            targets.append(
                Target(aim, f"{time:.2f}× and {error:.2f}×", time <= most and error <= 1.2)
            )
    if {"double_helix", "field095"} <= set(now):
        time, size = now["double_helix"][0] / then["field095"][0], now["double_helix"][2]
        aim = f"double_helix: less time than field095 takes {RELEASE}, and under 2 GB"
        targets.append(Target(aim, f"{time:.2f}× and {size / 1e9:.2f} GB", time < 1 and size < 2e9))
    if "widths_only" in now:
        seconds, full_fit = now["widths_only"][0], then["field095"][0]
        aim = f"widths_only: the command takes at most 0.2× the time of field095's fit at {RELEASE}"
        ratio = f"{seconds / full_fit:.2f}× of {duration(full_fit)}"
        targets.append(Target(aim, ratio, seconds <= 0.2 * full_fit))
    return targets


if __name__ == "__main__":
    table(Target._fields, run(None, sys.argv[1:]))
