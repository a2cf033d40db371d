"""Deconvolving a file tile by tile, so that a killed run can resume.

The output's own name appears only when all is done.
"""

import dataclasses
import math
from pathlib import Path

import numpy as np

from .._atomic import flush, publish
from .._errors import FileError
from .._types import Foreign, Progress
from ..deconvolution._tiles import Tile
from ..io._source import need
from ..io._volumes import Volumes, write_ome_tiff
from ..io.writers._ome_zarr import describe_zarr
from ._cluster import on_cluster
from ._image import MaskedImage
from ._workspace import Workspace, clear


@dataclasses.dataclass(frozen=True)
class TiledJob:
    """The tiles of all volumes, numbered with the time slowest and then the channel."""

    work: Workspace
    source: MaskedImage

    @property
    def volumes(self) -> Volumes:
        return self.source.volumes

    @property
    def count(self) -> int:
        return math.prod(self.volumes.full_shape[:2]) * self.work.tiling.total

    def place(self, number: int) -> tuple[int, int, Tile]:
        volume, tile = divmod(number, self.work.tiling.total)
        return *divmod(volume, len(self.volumes.channels)), self.work.tiling.tile(tile)

    def _chunks(self, number: int) -> list[Path]:
        t, c, tile = self.place(number)
        (z, y, x), (_, height, width) = tile.core, self.work.tiling.core
        rest = f"{y.start // height}/{x.start // width}"
        return [self.work.image / f"0/{t}/{c}/{k}/{rest}" for k in range(z.start, z.stop)]

    def _array(self, mode: str) -> Foreign:
        zarr = need("zarr", "Zarr", "tiles")
        array = zarr.open_array(self.work.image / "0", mode=mode)
        # A chunk that is absent must always mean a loss.
        config = {"write_empty_chunks": True, "order": "C"}
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))

    def peak(self, number: int) -> float | None:
        """A tile's highest value, or None unless it is done and all of it is still there."""
        try:
            peak = float(self.work.marker(number).read_text())
        except (OSError, ValueError):
            return None
        return peak if all(chunk.is_file() for chunk in self._chunks(number)) else None

    def restore(self, number: int) -> None:
        if not (self.work.image.is_dir() and self.volumes.path.exists()):
            raise FileError(
                f"A worker cannot see {self.work.folder} and {self.volumes.path}. The workers must "
                "share this file system, under the same names."
            )
        t, c, tile = self.place(number)
        recipe, volume = self.work.recipe(c), self.source.volume(t, c)
        haze = self.work.haze(t, c, lambda: recipe.haze(volume))
        restored = recipe(volume, tile.window, haze)[tile.inner]
        self._array("r+")[(t, c, *tile.core)] = restored
        for chunk in self._chunks(number):
            flush(chunk)
        self.work.marker(number).write_text(repr(float(restored.max())))

    def run(self, output: Path, scheduler: str | None, overwrite: bool, report: Progress) -> int:
        """Write `output`, and return how many tiles an earlier run had finished."""
        left = [number for number in range(self.count) if self.peak(number) is None]
        # Without a cluster it is one tile at a time: each uses all cores and the whole budget.
        finishing = (
            on_cluster(self.restore, left, scheduler) if scheduler else map(self.restore, left)
        )
        resumed = self.count - len(left)
        for done, _ in enumerate(finishing, resumed + 1):
            report(f"Tile {done} of {self.count}", done / self.count)
        draft = self._draft(output)
        try:
            publish([draft], [output], overwrite)
        except FileError as error:
            raise type(error)(
                f"{error} The new result is kept in {self.work.folder}. Make way for it, and repeat "
                "the command."
            ) from None
        clear(self.work.folder)
        return resumed

    def _draft(self, output: Path) -> Path:
        peaks = np.array([self.peak(number) for number in range(self.count)], float)
        if lost := np.isnan(peaks).sum():
            raise FileError(
                f"{lost} finished tiles are not in {self.work.folder}. Repeat the command. If it "
                "uses a cluster, the workers must share this file system."
            )
        if output.suffix.lower() == ".zarr":
            # Zarr leaves these where it was killed while writing.
            for cut in self.work.image.rglob("*.partial"):
                cut.unlink()
            brightest = peaks.reshape(*self.volumes.full_shape[:2], -1).max((0, 2))
            describe_zarr(self.work.image, self.volumes.header, brightest.tolist())
            return self.work.image
        array, draft = self._array("r"), self.work.folder / "draft.tif"
        write_ome_tiff(draft, (array[at] for at in np.ndindex(array.shape[:3])), self.volumes)
        flush(draft)
        return draft
