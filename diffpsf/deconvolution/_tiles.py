"""Cutting a volume into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ..imaging._convolve import Shape, domain_for

_BYTES_PER_DOMAIN_VOXEL = 176
"""Measured on the CPU: about a third is the solver's arrays, and the rest is reading, writing
and what the allocator holds on to."""
_HALO = 1.0
"""In PSF widths. Half of it takes in all the light that reaches the core, and the other half keeps
the error at the tile's own border from spreading that far."""


class Tile(NamedTuple):
    """What is read, what of the volume is written, and where that lies in what was read."""

    window: tuple[slice, ...]
    core: tuple[slice, ...]
    inner: tuple[slice, ...]


def working_memory(shape: Shape, psf_shape: Shape, extra: int = 0) -> int:
    """The bytes that Richardson-Lucy needs on an image of this shape."""
    return (_BYTES_PER_DOMAIN_VOXEL + extra) * math.prod(domain_for(shape, psf_shape))


class Tiling(NamedTuple):
    """All windows have one shape, so that one compiled program serves them."""

    shape: Shape
    core: Shape
    window: Shape

    @classmethod
    def plan(cls, shape: Shape, psf_shape: Shape, memory: int, extra: int = 0) -> "Tiling":
        """The tiling with the least work among those that fit into `memory` bytes.

        Each voxel takes `extra` bytes beyond those of Richardson-Lucy.
        """

        def options(size: int, psf: int) -> Iterator[tuple[int, int]]:
            """Cores and windows that cut an axis evenly, eight to an octave."""
            halo, parts, last = math.ceil(_HALO * psf), 1, None
            while parts <= max(size // max(psf // 2, 4), 1):
                core = -(-size // parts)
                if (step := round(8 * math.log2(core))) != last:
                    yield core, min(core + 2 * halo, size)
                below = max(min(core - 1, math.ceil(2 ** ((step - 0.5) / 8))), 1)
                parts, last = max(-(-size // below), parts + 1), step

        def work(tiling: Tiling) -> tuple[int, int, Shape]:
            return (
                tiling.total * working_memory(tiling.window, psf_shape),
                tiling.total,
                tiling.core,
            )

        axes = [list(options(*pair)) for pair in zip(shape, psf_shape, strict=True)]
        # An axis that alone is longer than the budget need not be tried, unless it is the shortest.
        axes = [[o for o in a if _BYTES_PER_DOMAIN_VOXEL * o[1] <= memory] or a[-1:] for a in axes]
        tilings = [cls(shape, *zip(*choice, strict=True)) for choice in itertools.product(*axes)]
        fitting = [t for t in tilings if working_memory(t.window, psf_shape, extra) <= memory]
        if not fitting:
            least = min(working_memory(t.window, psf_shape, extra) for t in tilings)
            raise ValueError(
                f"A memory budget of {memory / 1e6:.0f} MB is too small for a PSF of {psf_shape}. "
                f"Allow at least {math.ceil(least / 1e6)} MB, or use a smaller PSF."
            )
        return min(fitting, key=work)

    @property
    def total(self) -> int:
        return math.prod(-(-size // core) for size, core in zip(self.shape, self.core, strict=True))

    def tile(self, number: int) -> Tile:
        """The tiles are numbered in C order."""
        spans = []
        for size, core, window in reversed(list(zip(*self, strict=True))):
            number, at = divmod(number, -(-size // core))
            start, stop = at * core, min((at + 1) * core, size)
            first = min(max((start + stop - window) // 2, 0), size - window)
            inner = slice(start - first, stop - first)
            spans.append((slice(first, first + window), slice(start, stop), inner))
        return Tile(*zip(*reversed(spans), strict=True))
