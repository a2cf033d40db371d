"""Digests of a job's arguments and input files, which tell whether saved work belongs to the job."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

FILE_BROWSER_LITTER = re.compile(r"\..*|thumbs\.db|desktop\.ini", re.IGNORECASE)


def file_stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Return the name, size and modification time of these files, and of the data in these folders."""
    files = [f for top in paths for f in (sorted(top.rglob("*")) if top.is_dir() else [top])]
    # Hidden files are skipped, except for Zarr's metadata, such as .zarray. So is the folder of an
    # unfinished job, which is named *.partial and lists its finished pieces in a subfolder "done".
    return [
        (file.name, file.stat().st_size, file.stat().st_mtime_ns)
        for file in files
        if file.is_file()
        and (file.name.startswith(".z") or not FILE_BROWSER_LITTER.fullmatch(file.name))
        and not any(p.suffix == ".partial" and (p / "done").is_dir() for p in file.parents[:8])
    ]


def digest(value: object) -> str:
    """Return the SHA-256 of numbers, arrays and dataclasses, in any nesting of lists and tuples."""
    return hashlib.sha256(json.dumps(value, default=_as_json, sort_keys=True).encode()).hexdigest()


def _as_json(value: object) -> object:
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        return [type(value).__name__, {name: getattr(value, name) for name in names}]
    if isinstance(value, np.ndarray | jax.Array):
        return [value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()]
    return value.item() if isinstance(value, np.generic) else repr(value)
