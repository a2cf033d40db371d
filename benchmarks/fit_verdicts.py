"""Whether verdicts and standard errors are right, and wrong inputs are named, on 200 microscopes.

`python benchmarks/fit_verdicts.py SEED COUNT` runs another draw, and prints each case.
"""

import multiprocessing
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from common import Target, table
from random_microscopes import FAULTS, Case, case

import diffpsf as dp

SEED, COUNT, BRIGHT = 6, 200, 3000
"""The fit was developed on seeds 1 to 5."""


class Outcome(NamedTuple):
    case: Case
    is_reliable: bool
    worst: float
    """Of Noll 5 to 22, in its own standard errors from the truth."""
    kinds: list
    passes: bool
    na_miss: float
    """How far the effective NA is from the truth."""
    line: str


def outcome(seed_and_index):
    one, start = case(*seed_and_index), time.perf_counter()
    about = f"{seed_and_index[1]} [{one.fault}] {one.about}, iris {one.iris:.2f}"
    try:
        with warnings.catch_warnings(action="ignore", category=dp.FitWarning):
            result = dp.fit(one.counts, one.scope, one.spacing)
    except ValueError as refusal:
        return Outcome(one, False, np.nan, [], False, np.inf, f"{about}: refused: {refusal}")
    errors = np.array([result.zernike_error[j] for j in range(5, 23)])
    misses = np.array([result.zernike[j] - one.truth[j] for j in range(5, 23)])
    worst, kinds = float(np.abs(misses / errors).max()), [f.kind for f in result.findings]
    verdict = dp.report.verdict(result)
    na_miss = result.effective_na - np.clip(result.effective_na, *one.effective_na)
    line = (
        f"{about}: {result.status} {kinds}, off by {1e3 * np.linalg.norm(misses):.0f} ± "
        f"{1e3 * np.linalg.norm(errors):.0f} nm, worst {worst:.1f}; {verdict.outcome}, Strehl "
        f"{verdict.focus.strehl_ratio:.2f} ± {dp.report.strehl_error(result):.2f} for {one.strehl:.2f}; "
        f"NA off by {na_miss:.3f} ± {result.effective_na_error:.3f}; {time.perf_counter() - start:.0f} s"
    )
    return Outcome(
        one, result.converged, worst, kinds, verdict.outcome == "pass", abs(na_miss), line
    )


def run(folder, seed=SEED, indices=range(COUNT), show=False):
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for one in pool.imap_unordered(outcome, [(seed, i) for i in indices]):
            outcomes.append(one)
            if show:
                print(one.line, flush=True)
    clear = [one for one in outcomes if one.case.iris == 1]  # An iris changes what the modes mean.
    sound = [one for one in clear if one.case.fault is None]
    wrong = [one for one in outcomes if one.case.fault and one.case.photons >= BRIGHT]
    bright = [one for one in outcomes if not one.case.fault and one.case.photons >= BRIGHT]
    against = {*FAULTS, "row_offset"}
    shares = {
        "Optics with a true Strehl ratio below 0.75 that do not pass": (
            0.98,
            [not one.passes for one in outcomes if one.case.strehl < 0.75],
        ),
        "Bright stacks of optics above 0.88 that pass": (
            0.9,
            [one.passes for one in bright if one.case.strehl > 0.88],
        ),
        "Bright stacks with the effective NA within 0.03": (1, [o.na_miss < 0.03 for o in bright]),
        "Reliable fits with all of Noll 5 to 22 within 4 standard errors": (
            0.95,
            [one.worst < 4 for one in clear if one.is_reliable],
        ),
        "Sound stacks with no finding against an input": (
            0.97,
            [not against & {*o.kinds} for o in sound],
        ),
        "Bright sound stacks with a reliable fit": (
            0.9,
            [one.is_reliable for one in sound if one.case.photons >= BRIGHT],
        ),
        "Bright wrong inputs that are named": (0.9, [o.case.fault in o.kinds for o in wrong]),
    }
    by_kind = [(kind, [kind in o.kinds for o in wrong if o.case.fault == kind]) for kind in FAULTS]
    table(
        ("wrong input", "named"), [(kind, f"{sum(hits)} of {len(hits)}") for kind, hits in by_kind]
    )
    return [
        Target(f"{aim}: {least:.0%}", f"{sum(hits)} of {len(hits)}", sum(hits) >= least * len(hits))
        for aim, (least, hits) in shares.items()
    ]


if __name__ == "__main__":
    table(Target._fields, run(None, int(sys.argv[1]), range(int(sys.argv[2])), show=True))
