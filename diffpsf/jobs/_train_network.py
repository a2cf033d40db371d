"""`train_network`: training a deconvolution network for given optics, with checkpoints."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._errors import ExistingFileError
from .._types import Image, PartialSpacing, Progress
from ..deconvolution._psf_on_image import AcquisitionOptics
from ..deconvolution._refinement import fit_pupil_to_examples
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..deconvolution.learned._simulation import PairSimulator, TrainingPair
from ..deconvolution.learned._training import TrainingState, train
from ..fitting._result import FitResult
from ..imaging.modalities._modality import Modality, as_modality
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil
from ._channel_description import complete_spacing
from ._digest import digest
from ._network_file import read_arrays, write_arrays

_CHECKPOINT_KIND = "diffpsf training checkpoint"
_CHECKPOINT_SECONDS = 30
_MIN_EXAMPLE_SHAPE = (8, 24, 24)


def train_network(
    psf: FitResult | Microscope,
    spacing: PartialSpacing | None,
    *,
    pupil: Pupil | None = None,
    modality: Modality | str | None = None,
    examples: Sequence[tuple[Image, Image]] = (),
    minutes: float = 18.0,
    steps: int | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> DeconvolutionNetwork:
    """Train a deconvolution network for one microscope and voxel size, on simulated samples.

    Args:
        psf: A bead fit, or a microscope with the aberrations in `pupil`. `modality`, such as
            "confocal", defaults to the fit's or else to widefield.
        spacing: The images' (dz, dy, dx) in µm. None, for all or for one step, raises an error.
        examples: Any pairs of a (z, y, x) image and its true object. Astigmatism, coma, trefoil and
            spherical aberration are first fitted to the pairs, which then make up half of the samples.
        minutes: How long to train. A faster machine gets further in that time.
        steps: A number of steps to train for instead, which makes the result repeatable.
        checkpoint: A file that is written twice a minute. Repeating the call resumes from it.
        progress: A callback that receives a description and the fraction that is done.
    """
    progress, start_time = progress or (lambda *_: None), time.monotonic()
    if not (minutes > 0 and (steps is None or steps > 0)):
        raise ValueError(f"minutes={minutes} and steps={steps} must be positive.")
    voxel = complete_spacing(spacing or (None,) * 3, single_plane=False, name="the call")
    if isinstance(psf, FitResult):
        # A user may have fitted a model of their own, of which only the microscope and pupil are used.
        psf._warn_if_custom(purpose="training")
        psf, pupil, modality = psf.microscope, psf.pupil, modality or psf.modality
    elif not isinstance(psf, Microscope):
        raise ValueError(f"psf is a {type(psf).__name__}; give a fit or a dp.Microscope.")
    optics = AcquisitionOptics(psf, pupil or Pupil(), as_modality(modality or "widefield"), voxel)
    arrays = [_checked_example(image, truth) for image, truth in examples]
    path = Path(checkpoint) if checkpoint else None
    request = digest([optics, arrays, steps, seed])  # A checkpoint must have this hash to resume.
    state = TrainingState.initial(seed)
    if path and path.exists():
        state = _read_checkpoint(path, request, state)
    if arrays:
        optics = fit_pupil_to_examples(optics, arrays, progress)
    progress("Computing the PSFs", state.fraction_done)
    simulator = PairSimulator(optics)
    example_pairs = [simulator.pair(image, truth) for image, truth in arrays]

    def draw(rng: np.random.Generator) -> TrainingPair:
        if example_pairs and rng.random() < 0.5:
            return example_pairs[rng.integers(len(example_pairs))]
        return simulator.draw(rng)

    save_time = time.monotonic()
    seconds = max(60 * minutes - (save_time - start_time), 30 * minutes)
    symmetry = simulator.symmetry  # The flips that leave the PSF unchanged augment the samples.
    for state in train(state, draw, symmetry, seed, steps, seconds):  # noqa: B020
        if path and time.monotonic() - save_time > _CHECKPOINT_SECONDS:
            header = {"kind": _CHECKPOINT_KIND, "request": request}
            write_arrays(path, header, jax.tree.leaves(state), overwrite=True)
            save_time = time.monotonic()
        # The network corrects the result of a Richardson-Lucy solver, and is measured against it.
        text = f"Step {state.steps}: {state.relative_error:.0%} of the solver's error"
        progress(text, min(state.fraction_done, 1))
    if not all(np.isfinite(array).all() for array in state.averaged_weights):  # a moving average
        raise ValueError("The training has diverged. Try another seed, and check any examples.")
    fields = optics.microscope, optics.pupil, optics.modality, optics.spacing
    return DeconvolutionNetwork(state.averaged_weights, *fields, state.steps, state.relative_error)


def _checked_example(image: Image, truth: Image) -> tuple[np.ndarray, np.ndarray]:
    image, truth = np.asarray(image, np.float32), np.asarray(truth, np.float32)
    usable = image.ndim == 3 and image.shape == truth.shape and np.isfinite(image + truth).all()
    if usable and np.all(np.array(image.shape) >= _MIN_EXAMPLE_SHAPE) and truth.max() > 0:
        return image, truth
    raise ValueError(
        f"An example has the shapes {image.shape} and {truth.shape}. Give a finite image and its "
        f"object, on the same voxels and of at least {_MIN_EXAMPLE_SHAPE}."
    )


def _read_checkpoint(path: Path, request_digest: str, template: TrainingState) -> TrainingState:
    leaves, structure = jax.tree.flatten(template)
    header, arrays = read_arrays(path, _CHECKPOINT_KIND, leaves)
    if header.get("request") != request_digest:
        raise ExistingFileError(
            f"{path} is from a training with other settings. Repeat that command to resume it, or "
            "delete the file to start over."
        )
    state = jax.tree.unflatten(structure, arrays)
    return state._replace(steps=int(state.steps), fraction_done=float(state.fraction_done))
