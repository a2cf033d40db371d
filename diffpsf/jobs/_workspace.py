"""The folder `OUTPUT.partial`, in which a tiled deconvolution keeps what it needs to resume.

    job.json       a hash of the inputs and options (the request), the settings in words, and the tiling
    recipes.npz    the PSFs and solver settings, chosen once, so that tiles agree on any processor
    image-TOKEN    the result so far, as a Zarr
    done/          a marker file for each finished tile, which holds the tile's highest restored value,
                   and each volume's haze (far out-of-focus light), saved by the first tile to need it
    draft.tif      the result as a TIFF, while that is being written
    replaced       an overwritten output; this release never writes one, but deletes any that it finds

Each start from scratch draws a new token, so what a worker of an abandoned job still writes is ignored.
"""

import contextlib
import dataclasses
import json
import re
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._atomic import atomic_write, sync_to_disk
from .._errors import ExistingFileError
from ..deconvolution._haze import DefocusCone
from ..deconvolution._noise import SignalAndNoise
from ..deconvolution._solver_settings import SolverSettings
from ..deconvolution._tiles import Tiling
from ..io.writers._ome_zarr import create_zarr
from ._digest import FILE_BROWSER_LITTER  # It matches names such as ".DS_Store" and "Thumbs.db".

_FORMAT_VERSION = 2
_JOB_ENTRY = re.compile(r"job\.(json|new)|recipes\.npz|image(-\w{12})?|done|replaced|draft\.tif")


def workspace_folder(output: Path) -> Path:
    return output.absolute().with_name(output.name + ".partial")


def _is_disposable(path: Path) -> bool:
    return bool(_JOB_ENTRY.fullmatch(path.name) or FILE_BROWSER_LITTER.fullmatch(path.name))


@dataclasses.dataclass(frozen=True)
class Workspace:
    folder: Path
    token: str
    tiling: Tiling
    notes: list[dict[str, str]]  # For each channel, a description of each setting for the user.

    @classmethod
    def resume(cls, output: Path, request: str, overwrite: bool) -> "Workspace | None":
        """Return any unfinished work with this `request` digest. Other work needs `overwrite`."""
        folder = workspace_folder(output)
        if not (folder / "job.json").is_file():
            entries = folder.iterdir() if folder.is_dir() else ()
            if folder.is_file() or not all(map(_is_disposable, entries)):
                raise ExistingFileError(f"{folder} holds other unfinished work. Move it away.")
            return None
        with contextlib.suppress(ValueError, KeyError, TypeError):
            job = json.loads((folder / "job.json").read_bytes())
            if (job["format"], job["request"]) == (_FORMAT_VERSION, request):
                found = cls(folder, job["token"], Tiling(*map(tuple, job["tiles"])), job["notes"])
                (folder / "done").mkdir(exist_ok=True)
                required = found.image / "0" / ".zarray", folder / "recipes.npz"
                return found if all(path.exists() for path in required) else None
        if not overwrite:
            raise ExistingFileError(
                f"{folder} holds other unfinished work. Repeat that command, with the same input "
                "and release of diffpsf, to resume it. Or start over with `overwrite=True`."
            )
        return None

    @classmethod
    def new(cls, output: Path, tiling: Tiling, notes: list[dict[str, str]]) -> "Workspace":
        return cls(workspace_folder(output), uuid.uuid4().hex[:12], tiling, notes)

    def create(self, request: str, shape: tuple[int, ...], solvers: list[SolverSettings]) -> None:
        """Write an empty workspace for a result of this (t, c, z, y, x) shape."""
        remove_workspace(self.folder)
        (self.folder / "done").mkdir(parents=True, exist_ok=True)
        # A chunk lies in one tile's core, the tile without its overlap, so workers never share a file.
        create_zarr(self.image, shape, self.tiling.core[1:])
        arrays = {
            f"{channel} {field} {index}": part
            for channel, solver in enumerate(solvers)
            for field, value in solver._asdict().items()
            if value is not None
            for index, part in (enumerate(value) if isinstance(value, tuple) else [("", value)])
        }
        np.savez(self.folder / "recipes.npz", **arrays)
        job = {"format": _FORMAT_VERSION, "request": request, "token": self.token}
        text = json.dumps(job | {"tiles": self.tiling, "notes": self.notes})
        (self.folder / "job.new").write_text(text)
        for name in ("recipes.npz", "job.new"):
            sync_to_disk(self.folder / name)
        (self.folder / "job.new").replace(self.folder / "job.json")

    @property
    def image(self) -> Path:
        return self.folder / f"image-{self.token}"

    def tile_marker(self, number: int) -> Path:
        return self.folder / "done" / f"{self.token}-{number}"

    def solver_settings(self, channel: int) -> SolverSettings:
        fields = {}
        with np.load(self.folder / "recipes.npz") as saved:
            for key in (key for key in saved if key.startswith(f"{channel} ")):
                (_, field, index), value = key.split(" "), saved[key]
                value = value if value.ndim else value.item()
                fields[field] = (*fields.get(field, ()), value) if index else value
        # Two fields are named tuples: the PSF's far defocused part, and the image's noise level.
        for field, kind in (("cone", DefocusCone), ("noise", SignalAndNoise)):
            fields[field] = kind(*fields[field]) if field in fields else None
        return SolverSettings(**fields)

    def cached_haze(self, time: int, channel: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
        path = self.folder / "done" / f"{self.token}-haze-{time}-{channel}.npy"
        if not path.exists():
            with atomic_write([path], overwrite=True) as (draft,), draft.open("wb") as file:
                np.save(file, compute())
        return np.load(path)


def remove_workspace(folder: Path) -> None:
    """Remove a workspace, except for anything that a user has put there."""
    (folder / "job.json").unlink(missing_ok=True)
    for path in filter(_is_disposable, folder.iterdir() if folder.is_dir() else ()):
        if path.is_dir() and _JOB_ENTRY.fullmatch(path.name):
            shutil.rmtree(path, ignore_errors=True)
        else:
            with contextlib.suppress(OSError):
                path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
