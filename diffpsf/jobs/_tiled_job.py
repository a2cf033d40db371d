"""Deconvolving a file tile by tile, locally or on a Dask cluster, so that a killed run can resume.

Each tile reads a `window` of the volume, and writes its smaller `core` into an OME-Zarr image inside a
workspace folder. It then writes its highest value to a marker file, which shows that the tile is done.
Once all tiles are done, the result moves from the workspace to the output's path.
"""

import concurrent.futures
import dataclasses
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._atomic import move_into_place, sync_to_disk
from .._errors import FileError
from .._types import Image, Progress
from ..deconvolution._tiles import Tile
from ..deconvolution._volume import LazyVolume, Region
from ..io._source import import_optional
from ..io._volumes import VolumeSeries, write_ome_tiff
from ..io.writers._ome_zarr import write_zarr_metadata
from ._workspace import Workspace, remove_workspace

if TYPE_CHECKING:
    from zarr import Array as ZarrArray

_SECONDS_BEFORE_CHECKING_FOR_WORKERS = 5
_MAX_SUBMITTED_TASKS = 2000


class MaskedFile(NamedTuple):
    """An input file, with a mask that is 0 where nothing was measured. One mask plane can serve all."""

    volumes: VolumeSeries
    mask: VolumeSeries | np.ndarray | None

    @classmethod
    def of(cls, volumes: VolumeSeries, mask: str | os.PathLike[str] | Image | None) -> "MaskedFile":
        if mask is None:
            return cls(volumes, None)
        if isinstance(mask, str | os.PathLike):
            path = Path(mask)
            opened = VolumeSeries.from_file(path, channel=None, time=None, scene=None, axes=None)
            times, channels, *_ = opened.full_shape  # (t, c, z, y, x), where `shape` is (z, y, x)
            shape = opened.shape if times == channels == 1 else opened.full_shape
        else:
            opened = np.array(mask, bool, ndmin=3)
            shape = opened.shape
        if shape not in (volumes.shape, (1, *volumes.shape[1:])):
            raise ValueError(
                f"The mask has the shape {shape}, and the image {volumes.shape}. Give one volume or "
                "one plane of that size."
            )
        return cls(volumes, opened)

    def volume(self, time: int, channel: int) -> LazyVolume:
        def read(region: Region) -> np.ndarray:
            values = self.volumes.read(time, channel, region).astype(np.float32)
            if (mask := self.mask) is not None:
                region = region if mask.shape[0] > 1 else (slice(1), *region[1:])
                is_file = isinstance(mask, VolumeSeries)
                measured = mask.read(0, 0, region) if is_file else mask[region]
                values = np.where(measured, values, np.nan)
            return np.where(np.isfinite(values), values, np.nan)

        return LazyVolume(self.volumes.shape, read)


@dataclasses.dataclass(frozen=True)
class TiledJob:
    """The tiles of all of a file's volumes, numbered by time, then by channel, then by position."""

    workspace: Workspace
    source: MaskedFile

    def _time_channel_and_tile(self, number: int) -> tuple[int, int, Tile]:
        volume, tile = divmod(number, self.workspace.tiling.number_of_tiles)
        return *divmod(volume, len(self.source.volumes.channels)), self.workspace.tiling.tile(tile)

    def _chunk_files(self, number: int) -> list[Path]:
        t, c, tile = self._time_channel_and_tile(number)
        # A tile's `core` holds slices of the volume. The tiling's `core` is the shape of a full core.
        (z, y, x), (_, height, width) = tile.core, self.workspace.tiling.core
        lateral = f"{y.start // height}/{x.start // width}"
        return [self.workspace.image / f"0/{t}/{c}/{k}/{lateral}" for k in range(z.start, z.stop)]

    def _open_result(self, mode: str) -> "ZarrArray":
        zarr = import_optional("zarr", "Zarr", "tiles")
        array = zarr.open_array(self.workspace.image / "0", mode=mode)  # "0" is full resolution.
        # Empty chunks are written too, so that a missing chunk always means lost data.
        config = {"write_empty_chunks": True, "order": "C"}
        return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))

    def _peak_if_finished(self, number: int) -> float | None:
        """Return a tile's highest value, or None if the tile is unfinished or has lost a chunk."""
        try:
            peak = float(self.workspace.tile_marker(number).read_text())
        except (OSError, ValueError):
            return None
        return peak if all(chunk.is_file() for chunk in self._chunk_files(number)) else None

    def restore_tile(self, number: int) -> None:
        if not (self.workspace.image.is_dir() and self.source.volumes.path.exists()):
            raise FileError(
                f"A worker cannot see {self.workspace.folder} and {self.source.volumes.path}. The "
                "workers must share this file system, under the same names."
            )
        t, c, tile = self._time_channel_and_tile(number)
        solver, volume = self.workspace.solver_settings(c), self.source.volume(t, c)
        # Haze is the smooth out-of-focus light of the whole volume, which a tile takes as background.
        haze = self.workspace.cached_haze(t, c, lambda: solver.haze_and_scale(volume)[0])
        restored = solver.restore_tile(volume, self.workspace.tiling, tile, haze)  # Deconvolve.
        self._open_result("r+")[(t, c, *tile.core)] = restored
        for chunk in self._chunk_files(number):
            sync_to_disk(chunk)
        self.workspace.tile_marker(number).write_text(repr(float(restored.max())))

    def run(self, output: Path, scheduler: str | None, overwrite: bool, progress: Progress) -> int:
        """Write `output`, and return how many tiles an earlier run had finished."""
        n_volumes = math.prod(self.source.volumes.full_shape[:2])
        count = n_volumes * self.workspace.tiling.number_of_tiles
        pending = [number for number in range(count) if self._peak_if_finished(number) is None]
        resumed, task = count - len(pending), self.restore_tile
        # Without a cluster, tiles run one at a time, as each uses all cores and the memory budget.
        finishing = map_on_cluster(task, pending, scheduler) if scheduler else map(task, pending)
        for done, _ in enumerate(finishing, resumed + 1):
            progress(f"Tile {done} of {count}", done / count)
        draft = self._assemble(count, as_zarr=output.suffix.lower() == ".zarr")
        try:
            move_into_place([draft], [output], overwrite)
        except FileError as error:
            raise type(error)(
                f"{error} The new result stays in {self.workspace.folder}. Make way for it, and "
                "repeat the command."
            ) from None
        remove_workspace(self.workspace.folder)
        return resumed

    def _assemble(self, tile_count: int, as_zarr: bool) -> Path:
        """Complete the output inside the workspace, and return its path."""
        volumes, image, folder = self.source.volumes, self.workspace.image, self.workspace.folder
        peaks = np.array([self._peak_if_finished(number) for number in range(tile_count)], float)
        if lost := np.isnan(peaks).sum():
            raise FileError(
                f"{lost} finished tiles are not in {folder}. Repeat the command. If it uses a "
                "cluster, the workers must share this file system."
            )
        if as_zarr:
            # Zarr leaves these files behind when a process is killed while writing.
            for leftover in image.rglob("*.partial"):
                leftover.unlink()
            channel_peaks = peaks.reshape(*volumes.full_shape[:2], -1).max((0, 2))
            write_zarr_metadata(image, volumes.header, channel_peaks.tolist())
            return image
        array, draft = self._open_result("r"), folder / "draft.tif"
        write_ome_tiff(draft, (np.asarray(array[i]) for i in np.ndindex(array.shape[:3])), volumes)
        sync_to_disk(draft)
        return draft


def map_on_cluster(
    task: Callable[[int], None], numbers: Iterable[int], address: str
) -> Iterator[None]:
    """Run the task for each number on a `dask.distributed` cluster, and yield as each finishes."""
    distributed = import_optional("distributed", "cluster", "tiles")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except OSError:
        raise ValueError(f"No Dask scheduler answers at {address}. Check the address.") from None
    waiting, running, warned = iter(numbers), set(), False
    with client, client.as_current():
        try:
            while running := running | {
                client.submit(task, number, pure=False, retries=1)
                for number in itertools.islice(waiting, _MAX_SUBMITTED_TASKS - len(running))
            }:
                try:
                    timeout = _SECONDS_BEFORE_CHECKING_FOR_WORKERS
                    done, running = distributed.wait(running, timeout, "FIRST_COMPLETED")
                except TimeoutError:
                    if not (warned or client.nthreads()):
                        warned = True
                        warnings.warn(
                            f"The cluster at {address} has no workers, so this run waits. Start one "
                            f"with `dask worker {address}`, or stop the run and leave out `scheduler=`.",
                            stacklevel=2,
                        )
                    continue
                yield from (future.result() for future in done)
        except distributed.KilledWorker:
            raise ValueError(
                "A tile keeps killing its worker, most likely for lack of memory. Give the workers "
                "one thread and more memory each, and repeat the command to resume. Or start over "
                "with a lower `memory=` and `overwrite=True`."
            ) from None
        except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
            message = f"The scheduler at {address} was lost. Repeat the command to resume."
            raise ValueError(message) from None
