"""`channels.json`, which ties the fits of several colours together. docs/files.md describes it."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..fitting._channel_fit import ChannelFit
from ..fitting._result import FitResult

FORMAT, KIND, NAME = 1, "diffpsf channels", "channels.json"


def folder_of(number: int) -> str:
    return f"channel-{number:d}"


def channels_text(colours: ChannelFit) -> str:
    def listed(values: list) -> list:
        return np.where(np.isfinite(values), np.array(values, object), np.array(None)).tolist()

    document = {
        "format": FORMAT,
        "kind": KIND,
        "channels": colours.numbers,
        "skipped": colours.skipped,
        "maps": listed([one.matrix for one in colours.registrations]),
        "map_errors": listed([one.errors for one in colours.registrations]),
    }
    return "{\n" + ",\n".join(f'"{key}": {json.dumps(v)}' for key, v in document.items()) + "\n}\n"


def restore_channels(document: dict, folder: Path, load: Callable[[Path], FitResult]) -> ChannelFit:
    """The maps are for other programs, and follow from the fits."""
    numbers = tuple(document["channels"])
    if not numbers:
        raise ValueError("no channels")
    skipped = {int(number): str(reason) for number, reason in document["skipped"].items()}
    return ChannelFit(tuple(load(folder / folder_of(c)) for c in numbers), numbers, skipped)
