"""`deconvolve_file`: from a microscope's file to a restored one."""

import dataclasses
import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._atomic import check_writable, owning, staged
from .._errors import ExistingFileError, FileError
from .._types import Foreign, Progress, Steps
from ..deconvolution._blind import refine_pupil
from ..deconvolution._psf_on_image import default_psf_shape, psf_model, resample_psf
from ..deconvolution._richardson_lucy import best_iterations, check_settings
from ..deconvolution._tiles import Tiling
from ..fitting._result import FitResult
from ..imaging._convolve import Shape
from ..imaging.modalities._modality import Modality, as_modality
from ..io._stack import Stack
from ..io._volumes import Volumes, write_ome_tiff
from ..methods._base import Method
from ..optics._grid import Grid
from ..optics._microscope import Microscope, as_wavelength
from ..optics._pupil import Pupil
from ._recipe import Recipe
from ._tiled_job import TiledJob
from ._workspace import Workspace, clear, fingerprint, partial_folder

_SAMPLE = (48, 128, 128)
"""The part of a volume on which the iterations are chosen and the pupil is refined."""
_MOST_ITERATIONS = 30
"""A real image's PSF is never exact, and its errors break smooth regions into grains after that."""
_REFINED_MODES = range(5, 12)
_MOST_TILES = 10**6
_BEST_COMPRESSION = 2


class _Request(NamedTuple):
    """The arguments of `deconvolve_file` that decide its result, beside the image."""

    psf: FitResult | Microscope | Stack
    pupil: Pupil | None
    modality: Modality
    iterations: int | None
    background: float
    tv: float
    psf_shape: Shape | None
    refine: bool
    memory: float

    def settings(self) -> dict[str, Foreign]:
        """Without what does not matter, such as where the PSF's file lay."""
        psf: Foreign = self.psf
        if isinstance(psf, FitResult | Stack):
            names = ("microscope", "pupil", "modality", "data", "spacing")
            psf = [getattr(psf, name, None) for name in names]
        numbers = {name: float(getattr(self, name)) for name in ("background", "tv", "memory")}
        return self._asdict() | numbers | {"psf": psf}


class Restoration(NamedTuple):
    """What was done. Each list has an entry per channel."""

    iterations: list[int]
    psf_shapes: list[tuple[int, ...]]
    pupils: list[Pupil | None]
    tiles: int
    """Per volume."""
    resumed: int
    """The tiles that an earlier run had finished."""


def deconvolve_file(
    source: str | os.PathLike,
    output: str | os.PathLike,
    psf: FitResult | Microscope | Stack,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str = "widefield",
    spacing: Steps = None,
    channel: int | None = None,
    time: int | None = None,
    scene: int | None = None,
    axes: str | None = None,
    iterations: int | None = None,
    background: float = 0.0,
    tv: float = 0.0,
    psf_shape: Shape | None = None,
    refine: bool = False,
    memory: float = 4e9,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Restoration:
    """Restore every channel and time point of a file by `richardson_lucy`, in tiles if need be.

    Args:
        source: Anything that `read_stack` reads.
        output: An OME-TIFF, or an OME-Zarr if it ends in .zarr. It is float32, in the input's units.
        psf: A fit, optics, or a sampled PSF. It is put on the image's voxels. If several channels
            are restored, optics take each one's wavelength where the file states it.
        pupil: The aberrations that go with plain optics.
        modality: How the image was recorded. A fit to scanned beads brings its own.
        spacing: (dz, dy, dx) in µm, for a file that lacks it or has it wrong.
        channel: Only this one; all by default. `time` likewise.
        scene: As for `read_stack`, as is `axes`.
        iterations: By default, `best_iterations` on the brightest part of each channel, up to 30.
        background: As for `richardson_lucy`, as is `tv`.
        psf_shape: The PSF's (z, y, x) size in voxels.
        refine: Refine Noll 5 to 11 on that brightest part first, with `refine_pupil`.
        memory: The bytes that one tile may take, on top of Python and JAX themselves.
        scheduler: The address of a `dask.distributed` cluster that shares this file system.
        overwrite: Replace the output, and discard an unfinished run of another job.
        progress: Called with a description and the share that is done.
    """
    output, report = Path(output), progress or (lambda description, share: None)
    _check_output(Path(source), output, overwrite)
    check_settings(iterations, background, tv)
    with owning(output):
        # It may have been finished while this run was starting.
        _check_output(Path(source), output, overwrite)
        volumes = Volumes.of(Path(source), channel, time, scene, axes)
        if spacing is not None:
            volumes = dataclasses.replace(volumes, spacing=tuple(spacing))
        request = _Request(
            psf, pupil, as_modality(modality), iterations, background, tv, psf_shape, refine, memory
        )
        return _restore(volumes, request, output, scheduler, overwrite, report)


def _restore(
    volumes: Volumes,
    request: _Request,
    output: Path,
    scheduler: str | None,
    overwrite: bool,
    report: Progress,
) -> Restoration:
    _check_room(volumes, output)
    digest = fingerprint(volumes, request.settings())
    work = Workspace.resume(output, digest, overwrite)
    recipes, pupils = _prepare(volumes, request, report)
    largest = tuple(np.max([recipe.psf.shape for recipe in recipes], axis=0).tolist())
    tiling, resumed = Tiling.plan(volumes.shape, largest, int(request.memory)), 0
    if tiling.total * math.prod(volumes.full_shape[:2]) > _MOST_TILES:
        raise ValueError(
            f"{volumes.path} would take over {_MOST_TILES:,} tiles. Raise --memory, or pick a part "
            "with --time and --channel."
        )
    if work or tiling.total > 1 or scheduler or output.suffix.lower() == ".zarr":
        work = work or Workspace.start(output, digest, volumes.full_shape, recipes, tiling)
        recipes, tiling = [work.recipe(c) for c in range(len(recipes))], work.tiling
        resumed = TiledJob(work, volumes).run(output, scheduler, overwrite, report)
    else:
        _run_whole(volumes, recipes, output, overwrite, report)
        clear(partial_folder(output))
    counts, shapes = [r.iterations for r in recipes], [r.psf.shape for r in recipes]
    return Restoration(counts, shapes, pupils, tiling.total, resumed)


def _prepare(volumes: Volumes, request: _Request, report: Progress) -> tuple[list[Recipe], list]:
    """Each channel's recipe and pupil."""
    psf, pupil, modality, iterations, background, tv, psf_shape, refine, memory = request
    source = volumes.path.name
    steps = _steps(volumes.spacing, volumes.shape, source, "spacing= (--pixel and --z-step)")

    if isinstance(psf, FitResult) and modality.name == "widefield":
        modality = psf.modality
    if isinstance(psf, Stack) and modality.name != "widefield":
        raise ValueError("A sampled PSF is used as it is, so leave out the modality.")
    if refine and (isinstance(psf, Stack) or modality.name != "widefield"):
        raise ValueError("Refining needs widefield optics or a saved widefield fit.")

    recipes, pupils = [], []
    for c in range(len(volumes.channels)):
        report(f"Preparing channel {volumes.channels[c]}", 0.0)
        if isinstance(psf, Stack):
            model, kernel = None, _from_samples(psf, steps, volumes.shape, psf_shape)
        else:
            scope, start = _optics(psf, pupil, volumes, c, refine)
            model = psf_model(
                scope,
                start,
                steps,
                psf_shape or default_psf_shape(scope, steps, volumes.shape),
                modality,
            )
            kernel = np.asarray(model())
        count = iterations
        if count is None or refine:
            sample = _brightest_part(
                volumes, c, Tiling.plan(volumes.shape, kernel.shape, int(memory))
            )
            if refine and isinstance(model, Method):
                model = refine_pupil(sample, model, background=background, progress=report).model
                kernel = np.asarray(model())
            report(f"Choosing the iterations for channel {volumes.channels[c]}", 0.0)
            count = count or best_iterations(
                sample, kernel, background=background, tv=tv, most=_MOST_ITERATIONS
            )
        recipes.append(Recipe(kernel, count, background, tv))
        pupils.append(getattr(model, "pupil", None))
    return recipes, pupils


def _check_room(volumes: Volumes, output: Path) -> None:
    """A Zarr is compressed, and may be partly written, so only the hopeless is refused."""
    size, disk = 4 * math.prod(volumes.full_shape), shutil.disk_usage(output.absolute().parent)
    if size > (_BEST_COMPRESSION * disk.total if output.suffix.lower() == ".zarr" else disk.free):
        raise FileError(
            f"{output} would take {size / 1e9:,.1f} GB, and its disk has {disk.free / 1e9:,.1f} GB "
            "free. Choose another place, or pick a part with --time and --channel."
        )


def _check_output(source: Path, output: Path, overwrite: bool) -> None:
    if output.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise ValueError(f"{output} must end in .ome.tif or .ome.zarr.")
    if output.resolve() == source.resolve() or output.resolve() in source.resolve().parents:
        raise ValueError(f"{output} would replace the image itself. Choose another name.")
    if output.suffix.lower() != ".zarr":
        check_writable([output], overwrite)
        return
    check_writable([partial_folder(output) / "job.json"], True)
    zarr = any((output / marker).exists() for marker in (".zgroup", "zarr.json"))
    if output.exists() and not (overwrite and zarr):
        cure = ", or replace it with --overwrite" if zarr else ""
        raise ExistingFileError(f"{output} exists already. Choose another place{cure}.")


def _steps(spacing: Steps, shape: tuple[int, ...], name: object, cure: str) -> Foreign:
    """The spacing, checked. A single plane needs no z step."""
    steps = (1.0 if shape[0] == 1 else spacing[0], *spacing[1:])
    if None in steps:
        raise ValueError(f"Missing voxel size in {name}. Give it with {cure}.")
    return Grid((1, 1, 1), steps).spacing


def _optics(
    psf: FitResult | Microscope, pupil: Pupil | None, volumes: Volumes, channel: int, refine: bool
) -> tuple:
    if not isinstance(psf, FitResult | Microscope):
        raise ValueError(
            f"psf is a {type(psf).__name__}; give a fit, a dp.Microscope or a dp.Stack."
        )
    scope, pupil = (
        (psf.microscope, psf.pupil) if isinstance(psf, FitResult) else (psf, pupil or Pupil())
    )
    if len(volumes.channels) > 1 and (wavelength := volumes.wavelengths[channel]):
        scope = scope.at_wavelength(as_wavelength(wavelength))
    return scope, pupil.with_modes(_REFINED_MODES) if refine else pupil


def _from_samples(
    psf: Stack, steps: Steps, shape: tuple[int, ...], psf_shape: Shape | None
) -> np.ndarray:
    name = psf.origin.get("file", "the PSF")
    have = _steps(psf.spacing, psf.data.shape, name, "--psf-pixel and --psf-z-step")
    if not np.isfinite(psf.data).all() or psf.data.max() <= 0:
        raise ValueError(f"{name} is no PSF: it must be finite, and bright on a dark background.")
    if psf.data.min() > 0.01 * psf.data.max():
        raise ValueError(
            f"{name} has a background, like a raw bead stack. Run `diffpsf fit` on it, and give "
            "the fit's folder as the PSF."
        )
    return resample_psf(psf.data, have, steps, psf_shape or tuple(2 * n - 1 for n in shape))


def _brightest_part(volumes: Volumes, channel: int, tiling: Tiling) -> np.ndarray:
    """The brightest of some boxes spread over the first time point."""
    box = np.minimum(_SAMPLE, tiling.window)
    starts = [
        np.unique(np.linspace(0, n - b, k).astype(int))
        for n, b, k in zip(volumes.shape, box, (2, 3, 3), strict=True)
    ]
    regions = (
        tuple(slice(s[i], s[i] + b) for s, i, b in zip(starts, at, box, strict=True))
        for at in np.ndindex(*map(len, starts))
    )
    return max(
        (volumes.read(0, channel, region) for region in regions),
        key=lambda part: float(part.mean()),
    )


def _run_whole(
    volumes: Volumes, recipes: list[Recipe], output: Path, overwrite: bool, report: Callable
) -> None:
    jobs = list(np.ndindex(volumes.full_shape[:2]))

    def planes() -> Foreign:
        for i, (t, c) in enumerate(jobs):

            def tick(text: str, share: float, i: int = i) -> None:
                report(f"Volume {i + 1} of {len(jobs)}. {text}", (i + share) / len(jobs))

            yield from recipes[c](volumes.read(t, c), tick)

    with staged([output], overwrite) as (draft,):
        write_ome_tiff(draft, planes(), volumes)
