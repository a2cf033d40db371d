"""Reading a folder with one TIFF per plane, or with a set of TIFFs whose headers list each other."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import FileError
from .._frames import block_reader, flat_index
from .._source import ImageSource, Index, ZPositions, existing_path
from ._plane_names import layout_from_names
from .tiff._open import open_single_plane, open_tiff


@contextlib.contextmanager
def open_folder(folder: Path) -> Iterator[list[ImageSource]]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    paths = sorted(path for path in visible if path.suffix.lower() in (".tif", ".tiff"))
    if not paths:
        raise FileError(f"{folder} holds no TIFF files. Give a stack file, or a folder of planes.")
    with contextlib.ExitStack() as stack:
        try:
            sources = stack.enter_context(open_tiff(existing_path(paths[0])))
        except FileError:
            # A plane that was split from a stack may have a header that no longer fits.
            if len(paths) == 1:
                raise
            sources = []
        for source in sources:
            source.files = source.files or paths[:1]  # Not every header lists its files.
        if {path for source in sources for path in source.files} >= set(paths):
            yield sources
            return
    yield [_source_from_planes(folder, [path.name for path in paths])]


def _source_from_planes(folder: Path, names: list[str]) -> ImageSource:
    """Assemble one image from single planes, which the numbers in their file names put in order."""
    layout = layout_from_names(names)  # The ordered names, and the axes and shape that they span.
    paths = [folder / name for name in layout.names]
    with open_single_plane(paths[0]) as first:
        pass

    def read_plane(file_index: tuple[int, ...], index: Index) -> np.ndarray:
        with open_single_plane(path := paths[flat_index(file_index, layout.shape)]) as source:
            if (source.shape, source.dtype) != (first.shape, first.dtype):
                raise FileError(
                    f"{path} has {source.shape} pixels of {source.dtype}, but {paths[0].name} has "
                    f"{first.shape} of {first.dtype}. Keep only one stack's planes in the folder."
                )
            return np.array(source.read(index))

    def z_from_header(index: tuple[int, ...]) -> float | None:
        with open_single_plane(paths[flat_index(index, layout.shape)]) as source:
            return source.positions and source.positions.lookup(index[len(layout.shape) :])

    # If the headers record focus positions, each plane's is looked up in its own file.
    positions = first.positions and first.positions._replace(lookup=z_from_header)
    if z := layout.z:  # Some names state their plane's z in µm. The 1.0 below is µm per unit.
        positions = ZPositions(lambda i: z[flat_index(i, layout.shape)], 1.0, "the files' names")
    shape = (*layout.shape, *first.shape)
    return dataclasses.replace(
        first,
        axes=layout.axes + first.axes,
        shape=shape,
        read=block_reader(shape, len(layout.shape), read_plane),  # Each file is one block.
        name="",
        positions=positions,
        # The first file knows only its own channel (C) or wavelength (W).
        channels=() if set("CW") & set(layout.axes) or len(first.channels) > 1 else first.channels,
        warnings=first.warnings + layout.warnings,
        axes_warning=layout.axes_warning,  # any guess about the axes that the user should check
        files=paths,
    )
