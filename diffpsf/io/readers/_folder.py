"""A folder with one TIFF per plane, or with a set of TIFFs that describe each other."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import FileError
from .._source import Index, Positions, Source, by_volumes, existing, flat_index
from ._plane_names import arrange
from .tiff._open import open_plane, open_tiff


@contextlib.contextmanager
def open_folder(folder: Path) -> Iterator[list[Source]]:
    paths = sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in (".tif", ".tiff") and not path.name.startswith(".")
    )
    if not paths:
        raise FileError(
            f"{folder} holds no TIFF files. Give a stack's file, or a folder of planes."
        )
    with contextlib.ExitStack() as stack:
        try:
            sources = stack.enter_context(open_tiff(existing(paths[0])))
        except FileError:
            # A plane that was split from a stack may have a header that no longer fits.
            if len(paths) == 1:
                raise
            sources = []
        for source in sources:
            source.files = source.files or paths[:1]
        if {path for source in sources for path in source.files} >= set(paths):
            yield sources
            return
    yield [_from_planes(folder, [path.name for path in paths])]


@contextlib.contextmanager
def _plane(path: Path) -> Iterator[Source]:
    with open_plane(existing(path)) as source:
        if source is None:
            raise FileError(
                f"{path} is a stack, not a plane. Give the files themselves rather than their folder."
            )
        yield source


def _from_planes(folder: Path, names: list[str]) -> Source:
    layout = arrange(names)
    paths = [folder / name for name in layout.names]
    with _plane(paths[0]) as first:
        pass

    def part(at: tuple[int, ...], index: Index) -> np.ndarray:
        with _plane(path := paths[flat_index(at, layout.shape)]) as source:
            if (source.shape, source.dtype) != (first.shape, first.dtype):
                raise FileError(
                    f"{path} has {source.shape} pixels of {source.dtype}, but {paths[0].name} has "
                    f"{first.shape} of {first.dtype}. Keep only one stack's planes in the folder."
                )
            return np.array(source.read(index))

    def from_header(at: tuple[int, ...]) -> float | None:
        with _plane(paths[flat_index(at, layout.shape)]) as source:
            return source.positions and source.positions.at(at[len(layout.shape) :])

    positions = first.positions and first.positions._replace(at=from_header)
    if z := layout.z:
        positions = Positions(lambda at: z[flat_index(at, layout.shape)], 1.0, "the files' names")
    shape = (*layout.shape, *first.shape)
    return dataclasses.replace(
        first,
        axes=layout.axes + first.axes,
        shape=shape,
        read=by_volumes(shape, len(layout.shape), part),
        name="",
        positions=positions,
        # The first file knows only its own channel.
        channels=() if set("CW") & set(layout.axes) or len(first.channels) > 1 else first.channels,
        doubts=first.doubts + layout.doubts,
        guess=layout.guess,
        files=paths,
    )
