"""Reading any part of an image that a file stores as many separate frames or blocks."""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DamagedFileError
from ._source import Index, ReadFunction  # An index has an integer or a slice for each axis.


def block_reader(
    shape: tuple[int, ...], n_outer: int, read_block: Callable[[tuple[int, ...], Index], ArrayLike]
) -> ReadFunction:
    """Return a reader for an image that is stored as one block per index on its first `n_outer` axes.
    `read_block` takes the index of a block, and the index of the part to read within that block."""

    def read(index: Index) -> np.ndarray:
        outer, inner = index[:n_outer], index[n_outer:]
        axes = zip(outer, shape, strict=False)
        ranges = [range(i, i + 1) if isinstance(i, int) else range(n)[i] for i, n in axes]
        counts = [len(r) for r, i in zip(ranges, outer, strict=True) if isinstance(i, slice)]
        # If a header promises more blocks than exist, reading the last fails before any allocation.
        last = np.asarray(read_block(tuple(r[-1] for r in ranges), inner))
        if math.prod(counts) == 1:
            return last.reshape((*counts, *last.shape))
        blocks = np.empty((math.prod(counts), *last.shape), last.dtype)
        blocks[-1] = last
        for i, block_index in zip(range(len(blocks) - 1), itertools.product(*ranges), strict=False):
            blocks[i] = read_block(block_index, inner)
        return blocks.reshape(*counts, *last.shape)

    return read


def frame_reader(
    shape: tuple[int, ...], n_outer: int, read_frame: Callable[[tuple[int, ...]], ArrayLike]
) -> ReadFunction:
    """Return a reader for frames that `read_frame` loads whole, by their first `n_outer` indices."""
    inner = shape[n_outer:]
    return block_reader(shape, n_outer, lambda i, part: np.reshape(read_frame(i), inner)[part])


def memmap_reader(shape: tuple[int, ...], open_memmap: Callable[[], np.ndarray]) -> ReadFunction:
    """Return a reader that maps a raw array afresh for each plane, so that few pages stay resident."""
    return frame_reader(shape, max(len(shape) - 2, 0), lambda index: open_memmap()[index])


def flat_index(index: Sequence[int], shape: Sequence[int]) -> int:
    """Flatten an index in C order, over the leading axes that both `index` and `shape` have."""
    flat = 0
    for i, size in zip(index, shape, strict=False):
        flat = flat * size + i
    return flat


def missing_data_error(path: Path, missing_part: str) -> DamagedFileError:
    return DamagedFileError(
        f"{path} lacks {missing_part}: it is truncated, or the acquisition stopped early. Pick a "
        "time point or scene that is complete, or copy it again."
    )
