"""Giving a pupil a leaf for everything that is to be free."""

from collections.abc import Collection, Iterable

import numpy as np

from ..numerics._zernike import noll_to_nm
from ..optics._pupil import Pupil

_PIXELWISE_SIZE = 24
_TRANSMISSION_TERMS = 2


def usable_modes(modes: Iterable[int], symmetric: bool) -> list[int]:
    """Those that a method takes."""
    return [j for j in modes if not (symmetric and noll_to_nm(j)[1])]


def with_free_leaves(
    pupil: Pupil, kinds: Collection[str], modes: Iterable[int], amplitude_modes: Iterable[int]
) -> Pupil:
    """The same pupil, with these modes listed and with neutral values for what it lacks."""
    changes = {}
    if "zernike" in kinds:
        changes["zernike"] = _listed(modes, pupil.modes, pupil.zernike)
    if "amplitude" in kinds:
        changes["amplitude"] = _listed(amplitude_modes, pupil.amplitude_modes, pupil.amplitude)
    for name in ("transmission_s", "transmission_p"):
        if name in kinds and not len(getattr(pupil, name)):
            changes[name] = np.zeros(_TRANSMISSION_TERMS)
    if "pixelwise" in kinds and pupil.pixelwise is None:
        changes["pixelwise"] = np.ones((_PIXELWISE_SIZE,) * 2, complex)
    return pupil.replace(**changes) if changes else pupil


def _listed(wanted: Iterable[int], modes: tuple[int, ...], values: Iterable) -> dict:
    return dict.fromkeys(wanted, 0.0) | dict(zip(modes, np.asarray(values), strict=True))
