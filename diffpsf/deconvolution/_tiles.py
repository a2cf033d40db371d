"""Cutting a volume into overlapping tiles that fit a memory budget."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ..imaging._convolve import Shape, fft_domain_shape

_BYTES_PER_DOMAIN_VOXEL = 176
"""Each voxel of the padded FFT grid took this much memory on a CPU. About a third is the solver's
arrays, and the rest is reading, writing and memory that the allocator does not release."""
_HALO_IN_PSF_WIDTHS = 1.0
"""The halo is the overlap on each side of a tile's core. Half of it holds all sources that illuminate
the core. The other half keeps the error at the tile's border from spreading to those sources."""


class Tile(NamedTuple):
    """A tile reads `window` and writes `core`, both of which index the whole volume."""

    window: tuple[slice, ...]
    core: tuple[slice, ...]
    core_in_window: tuple[slice, ...]


class Tiling(NamedTuple):
    """The shapes of a volume and its tiles. All windows have one shape, so JAX compiles only once."""

    shape: Shape
    core: Shape
    window: Shape

    @classmethod
    def plan(cls, shape: Shape, psf_shape: Shape, memory: int, added_bytes: int = 0) -> "Tiling":
        """Return the tiling with the least work among those that fit into `memory` bytes.
        `added_bytes` is the memory per voxel beyond that of plain Richardson-Lucy, as for a network."""

        def axis_cuts(size: int, psf_size: int) -> Iterator[tuple[int, int]]:
            """Yield (core, window) lengths that cut an axis evenly. Cores shrink in steps of 2^(1/8)."""
            halo, parts, last_step = math.ceil(_HALO_IN_PSF_WIDTHS * psf_size), 1, None
            while parts <= max(size // max(psf_size // 2, 4), 1):
                core = -(-size // parts)
                if (step := round(8 * math.log2(core))) != last_step:
                    yield core, min(core + 2 * halo, size)
                next_core = max(min(core - 1, math.ceil(2 ** ((step - 0.5) / 8))), 1)
                parts, last_step = max(-(-size // next_core), parts + 1), step

        def fft_voxels(tiling: Tiling) -> int:
            return math.prod(fft_domain_shape(tiling.window, psf_shape))

        axes = [list(axis_cuts(*sizes)) for sizes in zip(shape, psf_shape, strict=True)]
        # A window whose length alone exceeds the budget is skipped, unless it is the shortest.
        axes = [[c for c in a if _BYTES_PER_DOMAIN_VOXEL * c[1] <= memory] or a[-1:] for a in axes]
        tilings = [cls(shape, *zip(*cuts, strict=True)) for cuts in itertools.product(*axes)]
        bytes_per_voxel = _BYTES_PER_DOMAIN_VOXEL + added_bytes
        affordable = [t for t in tilings if bytes_per_voxel * fft_voxels(t) <= memory]
        if not affordable:
            needed = bytes_per_voxel * min(map(fft_voxels, tilings))
            raise ValueError(
                f"A memory budget of {memory / 1e6:.0f} MB is too small for a PSF of {psf_shape}. "
                f"Allow at least {math.ceil(needed / 1e6)} MB, or use a smaller PSF."
            )
        return min(
            affordable, key=lambda t: (t.number_of_tiles * fft_voxels(t), t.number_of_tiles, t.core)
        )

    @property
    def number_of_tiles(self) -> int:
        return math.prod(-(-size // core) for size, core in zip(self.shape, self.core, strict=True))

    def tile(self, number: int) -> Tile:
        """Return the tile with this number, counting in C order."""
        spans = []
        for size, core, window in reversed(list(zip(*self, strict=True))):
            number, index = divmod(number, -(-size // core))
            start, stop = index * core, min((index + 1) * core, size)
            first = min(max((start + stop - window) // 2, 0), size - window)
            inner = slice(start - first, stop - first)
            spans.append((slice(first, first + window), slice(start, stop), inner))
        return Tile(*zip(*reversed(spans), strict=True))
