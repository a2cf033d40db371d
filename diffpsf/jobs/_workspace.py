"""`OUTPUT.partial`, the folder in which a tiled job keeps what it needs to resume.

    job.json       what was asked for, what was chosen, and the tiles
    recipes.npz    the PSFs and settings, so that all tiles get the same ones on any processor
    image-TOKEN    the result so far
    done/          a marker for each finished tile with its highest value, and each volume's haze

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

from .._atomic import flush, staged
from .._errors import ExistingFileError
from .._types import Foreign
from ..deconvolution._choices import Choice
from ..deconvolution._recipe import Recipe
from ..deconvolution._tiles import Tiling
from ..io._volumes import Volumes
from ..io.writers._ome_zarr import create_zarr
from ._digest import LITTER, digest, file_stamps
from ._image import MaskedImage

FORMAT = 2
_OURS = re.compile(r"job\.(json|new)|recipes\.npz|image(-\w{12})?|done|replaced|draft\.tif")


def partial_folder(output: Path) -> Path:
    return output.absolute().with_name(output.name + ".partial")


def fingerprint(image: MaskedImage, settings: Foreign) -> str:
    """A digest of what the user asked for. It holds no computed number, and no folder's name."""
    volumes, mask = image.volumes, image.mask
    tops, mask = (
        (volumes.files + mask.files, None) if isinstance(mask, Volumes) else (volumes.files, mask)
    )
    picks = volumes.scene, volumes.axes, volumes.times[0], volumes.channels[0], volumes.full_shape
    return digest([file_stamps(tops), picks, volumes.spacing, mask, settings])


@dataclasses.dataclass(frozen=True)
class Workspace:
    folder: Path
    token: str
    tiling: Tiling

    @classmethod
    def resume(cls, output: Path, request: str, overwrite: bool) -> "Workspace | None":
        """The unfinished work on this request, if there is any. Other work needs `overwrite`."""
        folder = partial_folder(output)
        if not (folder / "job.json").is_file():
            names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
            if folder.is_file() or not all(
                _OURS.fullmatch(n) or LITTER.fullmatch(n) for n in names
            ):
                raise ExistingFileError(f"{folder} holds other unfinished work. Move it away.")
            return None
        with contextlib.suppress(ValueError, KeyError, TypeError):
            job = json.loads((folder / "job.json").read_bytes())
            if (job["format"], job["request"]) == (FORMAT, request):
                found = cls(folder, job["token"], Tiling(*map(tuple, job["tiles"])))
                whole = (found.image / "0" / ".zarray").exists() and (
                    folder / "recipes.npz"
                ).exists()
                (folder / "done").mkdir(exist_ok=True)
                return found if whole else None
        if not overwrite:
            raise ExistingFileError(
                f"{folder} holds other unfinished work. Repeat that command, with the same input "
                "and release of diffpsf, to resume it. Or start over with --overwrite."
            )
        return None

    @classmethod
    def start(
        cls,
        output: Path,
        request: str,
        shape: tuple[int, ...],
        choices: list[Choice],
        tiling: Tiling,
    ) -> "Workspace":
        new = cls(partial_folder(output), uuid.uuid4().hex[:12], tiling)
        clear(new.folder)
        (new.folder / "done").mkdir(parents=True, exist_ok=True)
        # A chunk never spans two tiles, so workers never write the same file.
        create_zarr(new.image, shape, tiling.core[1:])
        arrays: dict[str, Foreign] = {
            f"{c} {name} {i}": part
            for c, choice in enumerate(choices)
            for name, value in vars(choice.recipe).items()
            for i, part in (enumerate(value) if isinstance(value, tuple) else [("", value)])
        }
        np.savez(new.folder / "recipes.npz", **arrays)
        job = {"format": FORMAT, "request": request, "token": new.token, "tiles": tiling}
        job["notes"] = [choice.notes for choice in choices]
        (new.folder / "job.new").write_text(json.dumps(job))
        for name in ("recipes.npz", "job.new"):
            flush(new.folder / name)
        (new.folder / "job.new").replace(new.folder / "job.json")
        return new

    @property
    def image(self) -> Path:
        return self.folder / f"image-{self.token}"

    def marker(self, number: int) -> Path:
        return self.folder / "done" / f"{self.token}-{number}"

    def recipe(self, channel: int) -> Recipe:
        fields: dict[str, Foreign] = {}
        with np.load(self.folder / "recipes.npz") as saved:
            for key in (key for key in saved if key.startswith(f"{channel} ")):
                (_, name, part), value = key.split(" "), saved[key]
                value = value if value.ndim else value.item()
                fields[name] = (*fields.get(name, ()), value) if part else value
        return Recipe(**fields)

    def as_begun(self, choices: list[Choice]) -> list[Choice]:
        """With what the run that began this work has chosen."""
        notes = json.loads((self.folder / "job.json").read_bytes())["notes"]
        return [c._replace(recipe=self.recipe(i), notes=notes[i]) for i, c in enumerate(choices)]

    def haze(self, time: int, channel: int, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """A volume's, which the first tile that needs it works out for all."""
        path = self.folder / "done" / f"{self.token}-haze-{time}-{channel}.npy"
        if not path.exists():
            with staged([path], overwrite=True) as (draft,), draft.open("wb") as file:
                np.save(file, compute())
        return np.load(path)


def clear(folder: Path) -> None:
    """Remove a workspace, but for anything that a user has put there."""
    (folder / "job.json").unlink(missing_ok=True)
    for path in folder.iterdir() if folder.is_dir() else ():
        if path.is_dir() and _OURS.fullmatch(path.name):
            shutil.rmtree(path, ignore_errors=True)
        elif _OURS.fullmatch(path.name) or LITTER.fullmatch(path.name):
            with contextlib.suppress(OSError):
                path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
