"""A record of what went into a fit."""

import datetime
import hashlib
from importlib.metadata import version

import numpy as np

from .._types import Foreign
from .beads._scans import Scan
from .steps._settings import Question


def provenance(scans: list[Scan], question: Question) -> dict[str, Foreign]:
    """JSON values only, so that a saved result restores them exactly."""
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {name: version(name) for name in ("diffpsf", "jax", "optax")},
        "inputs": [
            scan.origin
            | {
                "shape": list(scan.counts.shape),
                "dtype": scan.counts.dtype.name,
                "sha256": hashlib.sha256(np.ascontiguousarray(scan.counts).data).hexdigest(),
            }
            for scan in scans
        ],
        "free": [*question.selection.names, *sorted(question.extras)],
    }
