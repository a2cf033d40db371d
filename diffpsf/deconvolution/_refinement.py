"""Correcting stated optics from the image itself.

A dense sample shows the shape of the defocus cone: with the wrong one, no object that is positive
explains its haze. A sparse one shows the wavefront as well.
"""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._types import Progress
from ..imaging._convolve import Shape
from ..methods._base import Method
from ._blind import refine_pupil
from ._haze import POOR_FIT
from ._noise import Noise
from ._psf_on_image import Optics, block_factors, cone_of
from ._volume import Volume

_MODES = range(5, 12)
_APERTURES = (0.93, 0.86, 0.79, 0.72, 0.65, 0.58)
_INDICES = (1.46, 1.42, 1.38, 1.335)
_SPHERICAL = (0.08, 0.16, 0.24)
"""In waves RMS."""
_BLOCKS = 2**20
_CLEAR, _BETTER = 0.65, 0.9
"""The misfit must shrink by the first factor in all, and by the second for each thing that changes."""
_SPARSE, _SPARSE_PART = 5, (24, 64, 64)
"""In a sparse sample, the brightest voxel has this many times the typical signal."""
_SPARSE_REACH = (4.0, 4.0)


def with_refined_pupil(
    sample: np.ndarray, optics: Optics, shape: Shape, background: float, report: Progress
) -> tuple[Optics, float]:
    """The optics with Noll 5 to 11 fitted, and the share of the deviance that is left."""
    model = optics._replace(pupil=optics.pupil.with_modes(_MODES)).model(shape)
    assert isinstance(model, Method)
    image = np.nan_to_num(sample, nan=background)
    found = refine_pupil(image, model, background=max(background, 0.0), progress=report)
    return optics._replace(pupil=found.model.pupil), float(found.history[-1] / found.history[0])


def describe(optics: Optics, stated: Optics) -> str:
    """What differs from the stated optics."""
    new, old = optics.scope, stated.scope
    changes = [f"effective NA {float(new.na):.2f}"] * bool(new.na != old.na)
    changes += [f"sample index {float(new.n_sample):.3g}"] * bool(new.n_sample != old.n_sample)
    before = dict(zip(stated.pupil.modes, stated.pupil.zernike.tolist(), strict=True))
    modes = zip(optics.pupil.modes, optics.pupil.zernike.tolist(), strict=True)
    changes += [f"Z{j} {1e3 * c:.0f} nm" for j, c in modes if c != before.get(j, 0)]
    return ", ".join(changes) or "no clear evidence against the stated optics, so they are kept"


def refined(
    volume: Volume,
    sample: np.ndarray,
    optics: Optics,
    background: float,
    noise: Noise,
    report: Progress,
) -> Optics:
    """Each change is kept only if the evidence for it is clear."""
    if np.nanmax(sample) - background > _SPARSE * noise.signal:
        part = Volume.of(sample)
        part = sample[part.brightest(sample, (1, 1, 1), _SPARSE_PART)]
        shape = tuple((2 * np.maximum(optics.voxels(_SPARSE_REACH), 1).astype(int) + 1).tolist())
        sharper, left = with_refined_pupil(part, optics, shape, background, report)
        if left < _CLEAR:
            return sharper
    if volume.shape[0] == 1:
        return optics
    factors = block_factors(optics, volume.shape, _BLOCKS)
    overview = volume.binned(factors)
    # Some of the darkest level is haze, and no cone could explain its absence.
    lowered = min(noise.pedestal, max(background, 0.0)) / 2

    def misfit(trial: Optics) -> float:
        report("Refining the optics", 0.0)
        cone = cone_of(trial, volume.shape, factors, like=optics)
        return cone.fit(overview, background - lowered, noise.pedestal - lowered).misfit

    def descend(start: tuple[float, Optics], trials: Iterable[Optics]) -> tuple[float, Optics]:
        best = np.inf, start[1]
        for trial in trials:
            if (value := misfit(trial)) >= best[0]:
                break
            best = value, trial
        return best if best[0] < _BETTER * start[0] else start

    nominal = misfit(optics), optics
    if nominal[0] < POOR_FIT / 2:
        return optics
    found = [descend(nominal, (_with_scope(optics, "na", k * optics.scope.na) for k in _APERTURES))]
    if optics.scope.n_sample == optics.scope.n_immersion:
        shallow = 0.0 if optics.spacing[0] > 0 else volume.shape[0] - 1.0
        layered = optics._replace(coverslip_plane=shallow)
        indices = (n for n in _INDICES if n < optics.scope.n_immersion - 0.02)
        found.append(descend(nominal, (_with_scope(layered, "n_sample", n) for n in indices)))
    best = min(found, key=lambda pair: pair[0])
    sides = (descend(best, (_with_spherical(best[1], s * w) for w in _SPHERICAL)) for s in (1, -1))
    best = min(sides, key=lambda pair: pair[0])
    return best[1] if best[0] < _CLEAR * nominal[0] else optics


def _with_scope(optics: Optics, name: str, value: object) -> Optics:
    scope = eqx.tree_at(lambda s: getattr(s, name), optics.scope, jnp.asarray(value, float))
    return optics._replace(scope=scope)


def _with_spherical(optics: Optics, waves: float) -> Optics:
    modes = dict(zip(optics.pupil.modes, optics.pupil.zernike.tolist(), strict=True))
    modes[11] = modes.get(11, 0.0) + waves * float(optics.scope.wavelength)
    return optics._replace(pupil=optics.pupil.replace(zernike=modes))
