"""`train_network`: from optics to a learned deconvolution, with checkpoints."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._errors import ExistingFileError
from .._types import Image, Progress, Steps
from ..deconvolution._psf_on_image import Optics
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..deconvolution.learned._pupil_from_pairs import with_fitted_pupil
from ..deconvolution.learned._simulation import Pair, Simulator
from ..deconvolution.learned._training import TrainingState, train
from ..fitting._result import FitResult
from ..imaging.modalities._modality import Modality, as_modality
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._channel_psf import checked_steps
from ._digest import digest
from ._network_file import read_arrays, write_arrays

_KIND = "diffpsf training checkpoint"
_CHECKPOINT_SECONDS = 30
_SMALLEST = (8, 24, 24)


def train_network(
    psf: FitResult | Microscope,
    spacing: Steps,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    examples: Sequence[tuple[Image, Image]] = (),
    minutes: float = 18.0,
    steps: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike | None = None,
    progress: Progress | None = None,
) -> DeconvolutionNetwork:
    """Train a deconvolution for one microscope and voxel size, on samples that are simulated meanwhile.

    Args:
        psf: A fit, or optics, with `pupil` and `modality` as for `deconvolve_file`.
        spacing: The images' (dz, dy, dx) in µm.
        examples: Pairs of an image and its true object, (z, y, x), if there are any. The pupil's
            Noll 5 to 11 are first trained on them, and they then make up half of the samples.
        minutes: How long to train. A faster machine gets further in that time.
        steps: So many instead, which makes the result repeatable.
        checkpoint: A file that is written twice a minute. The same call goes on from it.
        progress: Called with a description and the share that is done.
    """
    report, begun = progress or (lambda description, share: None), time.monotonic()
    if not (minutes > 0 and (steps is None or steps > 0)):
        raise ValueError(f"minutes={minutes} and steps={steps} must be positive.")
    optics, pairs = _optics(psf, spacing, pupil, modality), _checked(examples)
    path, request = Path(checkpoint) if checkpoint else None, digest([optics, pairs, steps, seed])
    state = TrainingState.first(seed)
    if path and path.exists():
        state = _resumed(path, request, state)
    if pairs:
        optics = with_fitted_pupil(optics, pairs, report)
    report("Computing the PSFs", state.done)
    simulator = Simulator(optics)
    given = [simulator.pair(*pair) for pair in pairs]

    def draw(rng: np.random.Generator) -> Pair:
        return (
            given[rng.integers(len(given))] if given and rng.random() < 0.5 else simulator.draw(rng)
        )

    saved = time.monotonic()
    seconds = max(60 * minutes - (saved - begun), 30 * minutes)
    for state in train(state, draw, simulator.symmetry, seed, steps, seconds):  # noqa: B020
        if path and time.monotonic() - saved > _CHECKPOINT_SECONDS:
            header = {"kind": _KIND, "request": request}
            write_arrays(path, header, jax.tree.leaves(state), overwrite=True)
            saved = time.monotonic()
        report(f"Step {state.steps}: {state.error:.0%} of the solver's error", min(state.done, 1))
    if not all(np.isfinite(part).all() for part in state.average):
        raise ValueError("The training has diverged. Try another seed, and check any examples.")
    fields = optics.scope, optics.pupil, optics.modality, optics.spacing
    return DeconvolutionNetwork(state.average, *fields, state.steps, state.error)


def _optics(
    psf: FitResult | Microscope, spacing: Steps, pupil: Pupil | None, modality: object
) -> Optics:
    steps = checked_steps(
        spacing or (None,) * 3, (2,), "the call", "spacing= (--pixel and --z-step)"
    )
    if isinstance(psf, FitResult):
        psf._warn_if_custom("training")
        return Optics(psf.microscope, psf.pupil, as_modality(modality or psf.modality), steps)
    if not isinstance(psf, Microscope):
        raise ValueError(f"psf is a {type(psf).__name__}; give a fit or a dp.Microscope.")
    return Optics(psf, pupil or Pupil(), as_modality(modality or "widefield"), steps)


def _checked(examples: Sequence[tuple[Image, Image]]) -> list[tuple[np.ndarray, np.ndarray]]:
    pairs = [
        (np.asarray(image, np.float32), np.asarray(truth, np.float32)) for image, truth in examples
    ]
    for image, truth in pairs:
        sized = (
            image.ndim == 3
            and image.shape == truth.shape
            and np.all(np.array(image.shape) >= _SMALLEST)
        )
        if not (sized and np.isfinite(image + truth).all() and truth.max() > 0):
            raise ValueError(
                f"An example has the shapes {image.shape} and {truth.shape}. Give a finite image and "
                f"its object, on the same voxels and of at least {_SMALLEST}."
            )
    return pairs


def _resumed(path: Path, request: str, first: TrainingState) -> TrainingState:
    leaves, structure = jax.tree.flatten(first)
    header, arrays = read_arrays(path, _KIND, leaves)
    if header.get("request") != request:
        raise ExistingFileError(
            f"{path} is from a training with other settings. Repeat that command to resume it, or "
            "start over with --overwrite."
        )
    state = jax.tree.unflatten(structure, arrays)
    return state._replace(steps=int(state.steps), done=float(state.done))
