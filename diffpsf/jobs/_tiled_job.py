"""Deconvolving a file tile by tile on Dask, so that a killed run can resume.

Work goes into `OUTPUT.partial`: an array, the job's description, and a marker for each finished tile.
The output's own name appears only when all is done.
"""

import dataclasses
import hashlib
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._atomic import staged
from .._errors import ExistingFileError
from .._types import Foreign, Progress
from ..deconvolution._richardson_lucy import richardson_lucy
from ..deconvolution._tiles import Tile, Tiling
from ..io._source import need
from ..io._volumes import Volumes, ome_zarr_attributes, write_ome_tiff


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """How one channel is restored."""

    psf: np.ndarray
    iterations: int
    background: float
    tv: float

    def __call__(self, image: np.ndarray, progress: Callable | None = None) -> np.ndarray:
        options = {"background": self.background, "tv": self.tv, "progress": progress}
        return np.asarray(richardson_lucy(image, self.psf, self.iterations, **options))


def partial_folder(output: Path) -> Path:
    return output.absolute().with_name(output.name + ".partial")


def _describe(volumes: Volumes, recipes: list[Recipe], tiling: Tiling) -> str:
    """All that decides the result, so that a resumed run cannot mix two jobs."""
    files = sorted(volumes.path.rglob("*")) if volumes.path.is_dir() else [volumes.path]
    stamps = hashlib.sha256()
    for file in files:
        stamps.update(
            f"{file.name} {file.stat().st_size} {file.stat().st_mtime_ns}".encode(errors="replace")
        )
    channels = [vars(r) | {"psf": hashlib.sha256(r.psf.tobytes()).hexdigest()} for r in recipes]
    job = {
        "input": vars(volumes),
        "stamps": stamps.hexdigest(),
        "channels": channels,
        "tiles": tiling,
    }
    return json.dumps(job, default=str, indent=1)


def _prepare(
    folder: Path, description: str, volumes: Volumes, tiling: Tiling, overwrite: bool
) -> None:
    job = folder / "job.json"
    if job.exists() and job.read_text() == description and (folder / "image").exists():
        return
    if folder.exists():
        ours = {path.name for path in folder.iterdir()} <= {"job.json", "image", "done", "replaced"}
        if not ours or (job.exists() and not overwrite):
            cure = (
                "Repeat that command to resume it, or start over with --overwrite."
                if ours
                else "Move it away."
            )
            raise ExistingFileError(f"{folder} holds other unfinished work. {cure}")
        shutil.rmtree(folder)
    (folder / "done").mkdir(parents=True)
    group = need("zarr", "Zarr", "tiles").open_group(folder / "image", mode="w", zarr_format=2)
    # A chunk never spans two tiles, so workers never write the same file.
    group.create_array(
        "0",
        shape=volumes.full_shape,
        chunks=(1, 1, 1, *tiling.core[1:]),
        dtype="float32",
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    job.write_text(description)


def _restore_tile(
    folder: Path, name: str, volumes: Volumes, at: tuple, tile: Tile, recipe: Recipe
) -> str:
    restored = recipe(volumes.read(at[0], at[1], tile.window))
    array = need("zarr", "Zarr", "tiles").open_array(folder / "image" / "0", mode="r+")
    array[(*at, *tile.core)] = restored[tile.inner]
    (folder / "done" / name).touch()
    return name


def run_tiled(
    volumes: Volumes,
    recipes: list[Recipe],
    tiling: Tiling,
    output: Path,
    scheduler: str | None,
    overwrite: bool,
    report: Progress,
) -> int:
    """Write `output`, and return how many tiles an earlier run had finished."""
    dask, folder = need("dask", "tiled", "tiles"), partial_folder(output)
    _prepare(folder, _describe(volumes, recipes, tiling), volumes, tiling, overwrite)
    every = {
        f"{t}-{c}-{i}": ((t, c), tile)
        for t, c in np.ndindex(volumes.full_shape[:2])
        for i, tile in enumerate(tiling.tiles())
    }
    finished = set(os.listdir(folder / "done"))
    shared = [dask.delayed(recipe, traverse=False) for recipe in recipes]
    tasks = [
        dask.delayed(_restore_tile)(
            folder,
            name,
            dask.delayed(volumes, traverse=False),
            at,
            dask.delayed(tile, traverse=False),
            shared[at[1]],
        )
        for name, (at, tile) in every.items()
        if name not in finished
    ]
    resumed = len(finished)

    def tick(result: Foreign) -> None:
        if isinstance(result, str):
            finished.add(result)
            report(f"Tile {len(finished)} of {len(every)}", len(finished) / len(every))

    _compute(tasks, scheduler, tick)
    if set(os.listdir(folder / "done")) != set(every):
        raise ValueError(
            f"The workers did not write to {folder}. They must share this file system."
        )
    _publish(folder, volumes, output, overwrite)
    return resumed


def _compute(tasks: list, scheduler: str | None, tick: Callable[[Foreign], None]) -> None:
    if scheduler is None:
        # One tile at a time: each uses all cores and the whole budget.
        with need("dask.callbacks", "tiled", "tiles").Callback(
            posttask=lambda _, result, *rest: tick(result)
        ):
            need("dask", "tiled", "tiles").compute(*tasks, scheduler="synchronous")
        return
    distributed = need("distributed", "cluster", "tiles")
    try:
        client = distributed.Client(scheduler, timeout=15)
    except OSError:
        raise ValueError(f"No Dask scheduler answers at {scheduler}. Check the address.") from None
    with client:
        for future in distributed.as_completed(client.compute(tasks, retries=1)):
            tick(future.result())


def _publish(folder: Path, volumes: Volumes, output: Path, overwrite: bool) -> None:
    group = need("zarr", "Zarr", "tiles").open_group(folder / "image", mode="r+")
    if output.suffix.lower() == ".zarr":
        group.attrs.update(ome_zarr_attributes(volumes))
        if output.exists():
            output.rename(folder / "replaced")
        (folder / "image").rename(output)
    else:
        with staged([output], overwrite) as (draft,):
            array = group["0"]
            write_ome_tiff(draft, (array[at] for at in np.ndindex(volumes.full_shape[:3])), volumes)
    shutil.rmtree(folder)
