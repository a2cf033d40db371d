"""The optical parameters that a fit can free, and their place in one vector."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..numerics._arrays import AnyArray
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil, as_modes

Optics = tuple[Microscope, Pupil]


class Group(NamedTuple):
    leaf: Callable[[Any], Any]
    scale: float
    """How far it could plausibly move. A prior of this width settles what the data leave open."""


OPTICAL = {
    "zernike": Group(lambda o: o[1].zernike, 0.3),
    "amplitude": Group(lambda o: o[1].amplitude, 0.3),
    "transmission_s": Group(lambda o: o[1].transmission_s, 0.5),
    "transmission_p": Group(lambda o: o[1].transmission_p, 0.5),
    "pixelwise": Group(lambda o: o[1].pixelwise, 0.5),
    "tilt": Group(lambda o: o[0].coverslip.tilt, 0.05),
    "thickness": Group(lambda o: o[0].coverslip.thickness, 30.0),
    "depth": Group(lambda o: o[0].depth, 20.0),
    "n_sample": Group(lambda o: o[0].n_sample, 0.1),
    "na": Group(lambda o: o[0].na, 0.05),
}
NUISANCES = ("blur", "flicker", "drift")
_PIXELWISE_SIZE = 24


def split_names(free: Any, nuisance: Any, scope: Microscope) -> tuple[tuple, frozenset[str]]:
    """The free optical groups, in a fixed order, and the names of all else that is fitted."""
    names = {
        name
        for given in (free, nuisance)
        for name in ([given] if isinstance(given, str) else given)
    }
    if "transmission" in names:
        names = (names - {"transmission"}) | {"transmission_s", "transmission_p"}
    choices = [*OPTICAL, "z_step", *NUISANCES]
    if unknown := sorted(map(str, names - set(choices))):
        raise ValueError(f"Cannot fit {unknown[0]!r}. Choose from {', '.join(choices)}.")
    if scope.coverslip is None and (needs := sorted(names & {"tilt", "thickness"})):
        raise ValueError(
            f"Fitting {needs[0]!r} needs a coverslip. Give the microscope coverslip=dp.Coverslip()."
        )
    return tuple(name for name in OPTICAL if name in names), frozenset(names - set(OPTICAL))


def trainable_pupil(
    start: Pupil, groups: tuple[str, ...], modes: Iterable[int], amplitude_modes: Iterable[int]
) -> Pupil:
    """`start`, with a leaf for everything that is free."""
    zernike = dict(zip(start.modes, np.asarray(start.zernike), strict=True))
    amplitude = dict(zip(start.amplitude_modes, np.asarray(start.amplitude), strict=True))
    if "zernike" in groups:
        # The bead's position stands in for Noll 1 to 4.
        wanted = dict.fromkeys(as_modes("modes", list(modes)), 0.0) | zernike
        zernike = {j: value for j, value in wanted.items() if j > 4}
    if "amplitude" in groups:
        wanted = dict.fromkeys(as_modes("amplitude_modes", list(amplitude_modes)), 0.0) | amplitude
        amplitude = {j: value for j, value in wanted.items() if j > 1 or value}
    s, p = (
        np.zeros(2) if name in groups and not len(terms) else terms
        for name, terms in (
            ("transmission_s", start.transmission_s),
            ("transmission_p", start.transmission_p),
        )
    )
    image = None if start.pixelwise is None else start.pixelwise[0] + 1j * start.pixelwise[1]
    if "pixelwise" in groups and image is None:
        image = np.ones((_PIXELWISE_SIZE,) * 2, complex)
    return Pupil(zernike, amplitude, s, p, image, start.masks)


def flatten(optics: Optics, groups: tuple[str, ...]) -> np.ndarray:
    """The free values as one vector."""
    return np.concatenate([np.zeros(0), *(np.ravel(OPTICAL[g].leaf(optics)) for g in groups)])


def unflatten(optics: Optics, groups: tuple[str, ...], vector: AnyArray) -> Optics:
    """`optics` with its free values taken from the start of `vector`."""
    start = 0
    for group in groups:
        leaf = OPTICAL[group].leaf(optics)
        value = vector[start : start + leaf.size].reshape(leaf.shape)
        optics, start = eqx.tree_at(OPTICAL[group].leaf, optics, value), start + leaf.size
    return optics


def labels(optics: Optics, group: str) -> list[str]:
    """A name for each of a group's values, such as "zernike[5]"."""
    leaf, pupil = OPTICAL[group].leaf(optics), optics[1]
    keys = {"zernike": pupil.modes, "amplitude": pupil.amplitude_modes, "tilt": "xy"}.get(group)
    if keys is None:
        keys = [",".join(map(str, index)) for index in np.ndindex(leaf.shape)]
    return [f"{group}[{key}]" if leaf.ndim else group for key in keys]
