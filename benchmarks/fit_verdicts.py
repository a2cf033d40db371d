"""Whether the truth is within the errors of a verdict, and wrong inputs are named, on 200 microscopes.

`python benchmarks/fit_verdicts.py SEED COUNT` runs another draw, and prints each case.
"""

import multiprocessing
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from common import Target, table
from random_microscopes import FAULTS, case

import diffpsf as dp

SEED, COUNT, BRIGHT = 5, 200, 3000
"""The fit was developed on seeds 1 to 4."""


class Outcome(NamedTuple):
    fault: str | None
    photons: float
    verdict: bool
    worst: float
    """Of Noll 5 to 22, in its own errors from the truth."""
    kinds: list
    line: str


def outcome(seed_and_index):
    one, start = case(*seed_and_index), time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=dp.FitWarning):
            result = dp.fit(one.counts, one.scope, one.spacing)
    except ValueError as refusal:
        verdict, worst, kinds, said = False, np.nan, [], f"refused: {str(refusal)[:40]}"
    else:
        errors = np.array([result.zernike_error[j] for j in range(5, 23)])
        misses = np.array([result.zernike[j] - one.truth[j] for j in range(5, 23)])
        verdict, worst = result.converged, float(np.abs(misses / errors).max())
        kinds = [finding.kind for finding in result.findings]
        sizes = f"{1e3 * np.linalg.norm(misses):.0f} ± {1e3 * np.linalg.norm(errors):.0f} nm"
        said = f"{result.status} {kinds}, off by {sizes}, worst {worst:.1f}"
    line = f"{seed_and_index[1]} [{one.fault}] {one.about}: {said}, {time.perf_counter() - start:.0f} s"
    return Outcome(one.fault, one.photons, verdict, worst, kinds, line)


def run(folder, seed=SEED, indices=range(COUNT), show=False):
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for one in pool.imap_unordered(outcome, [(seed, i) for i in indices]):
            outcomes.append(one)
            if show:
                print(one.line, flush=True)
    sound = [one for one in outcomes if one.fault is None]
    wrong = [one for one in outcomes if one.fault and one.photons >= BRIGHT]
    bright = [one for one in sound if one.photons >= BRIGHT]
    against = {*FAULTS, "row_offset"}
    shares = {
        "Verdicts with all of Noll 5 to 22 within 4 errors": (
            0.95,
            [o.worst < 4 for o in outcomes if o.verdict],
        ),
        "Sound stacks with no finding against an input": (
            0.97,
            [not against & {*o.kinds} for o in sound],
        ),
        "Bright sound stacks with a verdict": (0.9, [one.verdict for one in bright]),
        "Bright wrong inputs that are named": (0.9, [one.fault in one.kinds for one in wrong]),
    }
    by_kind = [(kind, [kind in one.kinds for one in wrong if one.fault == kind]) for kind in FAULTS]
    table(
        ("wrong input", "named"), [(kind, f"{sum(hits)} of {len(hits)}") for kind, hits in by_kind]
    )
    return [
        Target(f"{aim}: {least:.0%}", f"{sum(hits)} of {len(hits)}", sum(hits) >= least * len(hits))
        for aim, (least, hits) in shares.items()
    ]


if __name__ == "__main__":
    table(Target._fields, run(None, int(sys.argv[1]), range(int(sys.argv[2])), show=True))
