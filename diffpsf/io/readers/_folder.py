"""Reading a folder with one TIFF per plane."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._source import Source, by_frames, existing, truncated
from ._tiff import open_tiff

_NUMBER = re.compile(r"([0-9]+)")


def in_plane_order(names: list[str]) -> list[str]:
    """Sort by the one number in which the names differ, so that plane 2 comes before plane 10."""
    split = {name: _NUMBER.split(name.lower()) for name in names}
    first = split[names[0]]
    for name, parts in split.items():
        if parts[::2] != first[::2]:
            raise ValueError(
                f"The folder mixes files of several kinds, such as {names[0]} and {name}. Put the "
                "planes of one stack, in one channel, into a folder of their own."
            )
    varying = [i for i in range(1, len(first), 2) if len({int(p[i]) for p in split.values()}) > 1]
    numbers = {name: [int(parts[i]) for i in varying] for name, parts in split.items()}
    ordered = sorted(names, key=lambda name: numbers[name])
    # A time stamp may rise along with the plane number, but nothing may repeat.
    for i in range(len(varying)):
        if len({numbers[name][i] for name in names}) < len(names):
            raise ValueError(
                f"The files are numbered along more than one axis ({ordered[0]} to {ordered[-1]}). "
                "Put the planes of one stack, in one channel, into a folder of their own."
            )
    if varying:
        steps = [numbers[b][0] - numbers[a][0] for a, b in itertools.pairwise(ordered)]
        if len(varying) == 1 and max(steps) > 1.5 * min(steps):
            gap = steps.index(max(steps))
            raise ValueError(
                f"Planes are missing between {ordered[gap]} and {ordered[gap + 1]}. Copy the "
                "folder again, or renumber the files if the gap means nothing."
            )
    return ordered


@contextlib.contextmanager
def open_folder(folder: Path) -> Iterator[list[Source]]:
    names = sorted(
        path.name
        for path in folder.iterdir()
        if path.suffix.lower() in (".tif", ".tiff") and not path.name.startswith(".")
    )
    if not names:
        raise ValueError(
            f"{folder} holds no TIFF files. Give a stack's file, or a folder of planes."
        )
    paths = [existing(folder / name) for name in in_plane_order(names)]
    with open_tiff(paths[0]) as (first, *_):
        # A lone file is the stack, and so is an OME plane that describes its siblings.
        if len(paths) == 1 or (
            "Z" in first.axes and first.shape[first.axes.index("Z")] == len(paths)
        ):
            yield [first]
            return
    if first.axes.strip("S") != "YX":
        raise ValueError(
            f"{paths[0]} is a stack of shape {first.shape}, not a plane. Give the files "
            "themselves rather than their folder."
        )

    def plane(at: tuple[int, ...]) -> np.ndarray:
        with open_tiff(paths[at[0]]) as (source, *_):
            if source.shape != first.shape:
                raise truncated(paths[at[0]], f"its shape is {source.shape}, not {first.shape}")
            return source.read((slice(None),) * len(source.shape))

    shape = (len(paths), *first.shape)
    yield [
        dataclasses.replace(
            first, axes="Z" + first.axes, shape=shape, read=by_frames(shape, 1, plane)
        )
    ]
