"""Cutting a volume into overlapping tiles that fit a memory budget."""

import itertools
import math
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


def working_memory(shape: Shape, psf_shape: Shape) -> int:
    """The bytes that Richardson-Lucy needs on an image of this shape."""
    return _BYTES_PER_DOMAIN_VOXEL * math.prod(domain_for(shape, psf_shape))


class Tiling(NamedTuple):
    """All windows have one shape, so that one compiled program serves them."""

    shape: Shape
    core: Shape
    window: Shape

    @classmethod
    def plan(cls, shape: Shape, psf_shape: Shape, memory: int) -> "Tiling":
        """The tiling with the least work among those that fit into `memory` bytes."""

        def options(size: int, psf: int) -> set[tuple[int, int]]:
            halo = math.ceil(_HALO * psf)
            cores = {-(-size // parts) for parts in range(1, size // max(psf // 2, 4) + 1)} | {size}
            return {(core, min(core + 2 * halo, size)) for core in cores}

        def work(tiling: Tiling) -> tuple[int, int, Shape]:
            count = math.prod(
                -(-size // core) for size, core in zip(shape, tiling.core, strict=True)
            )
            return count * working_memory(tiling.window, psf_shape), count, tiling.core

        def thinned(choices: set[tuple[int, int]]) -> list[tuple[int, int]]:
            by_step = {round(8 * math.log2(core)): (core, w) for core, w in sorted(choices)}
            return list(by_step.values())

        axes = (thinned(options(*pair)) for pair in zip(shape, psf_shape, strict=True))
        tilings = [cls(shape, *zip(*choice, strict=True)) for choice in itertools.product(*axes)]
        fitting = [t for t in tilings if working_memory(t.window, psf_shape) <= memory]
        if not fitting:
            least = min(working_memory(t.window, psf_shape) for t in tilings)
            raise ValueError(
                f"A memory budget of {memory / 1e6:.0f} MB is too small for a PSF of {psf_shape}. "
                f"Allow at least {math.ceil(least / 1e6)} MB, or use a smaller PSF."
            )
        return min(fitting, key=work)

    def tiles(self) -> list[Tile]:
        def along(size: int, core: int, window: int) -> list[tuple[slice, slice, slice]]:
            spans = []
            for start in range(0, size, core):
                stop = min(start + core, size)
                first = min(max((start + stop - window) // 2, 0), size - window)
                spans.append(
                    (
                        slice(first, first + window),
                        slice(start, stop),
                        slice(start - first, stop - first),
                    )
                )
            return spans

        axes = map(along, self.shape, self.core, self.window)
        return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]
