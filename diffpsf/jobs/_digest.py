"""What tells one request from another: a digest of values, and stamps of files."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np

from .._types import Foreign

LITTER = re.compile(r"\..*|thumbs\.db|desktop\.ini", re.IGNORECASE)
"""What file browsers leave in a folder that they show."""


def file_stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """The name, size and time of these files, and of the data in these folders."""
    files = [f for top in paths for f in (sorted(top.rglob("*")) if top.is_dir() else [top])]
    return [
        (file.name, file.stat().st_size, file.stat().st_mtime_ns)
        for file in files
        if file.is_file()
        and (file.name.startswith(".z") or not LITTER.fullmatch(file.name))
        and not any(_holds_work(parent) for parent in file.parents[:8])
    ]


def _holds_work(folder: Path) -> bool:
    return folder.suffix == ".partial" and (folder / "done").is_dir()


def digest(value: Foreign) -> str:
    """Of numbers, arrays and modules, in any lists."""
    return hashlib.sha256(json.dumps(value, default=_spelt, sort_keys=True).encode()).hexdigest()


def _spelt(value: Foreign) -> Foreign:
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
        return [type(value).__name__, {name: getattr(value, name) for name in names}]
    if isinstance(value, np.ndarray | jax.Array):
        return [value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()]
    return value.item() if isinstance(value, np.generic) else repr(value)
