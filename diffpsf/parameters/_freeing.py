"""Preparing a model for fitting or training, so that each parameter to be freed has a pytree leaf.

A model (any `Sampled`) may hold several beams, such as excitation and detection. Each is a `Method`,
which computes a PSF from its own microscope and pupil. A leaf's path is its dotted name in the model.
"""

from collections.abc import Iterable
from typing import TypeVar

import jax
import numpy as np

from ..imaging.modalities._inspection import map_methods
from ..imaging.modalities._light_sheet import LightSheet
from ..imaging.modalities._polychromatic import Polychromatic
from ..methods._base import Method
from ..methods._model import Sampled
from ..methods.planning._margin import selects_leaf
from ..numerics._leaves import named_leaves, named_nodes
from ..numerics._zernike import noll_to_nm
from ..optics._pupil import Pupil
from ._selection import PIXELWISE_PHASE_NAME, PLAUSIBLE_CHANGE, Selection

S = TypeVar("S", bound=Sampled)

_DEFAULT_PIXELWISE_SIZE = 24  # The side of `pupil.pixelwise`, a complex image over the pupil.
_DEFAULT_TRANSMISSION_TERMS = 2  # The coefficients of the transmission of s- or p-polarized light.


def select_free(
    model: S,
    names: list[str],
    modes: Iterable[int],
    amplitude_modes: Iterable[int],
    other_names: Iterable[str] = (),
) -> tuple[S, Selection]:
    """Return the model with a leaf for each name, and the selection of those leaves.

    `modes` and `amplitude_modes` are the Noll indices for pupils that list none. `other_names` are
    names that the caller handles itself, which the error for an unknown name also suggests.
    """
    # The name that frees only the phase of the pixelwise image needs the same leaf as the whole image.
    leaves = [name.replace(PIXELWISE_PHASE_NAME, "pixelwise") for name in names]
    with jax.ensure_compile_time_eval():
        model = _add_free_leaves(model, leaves, {"zernike": modes, "amplitude": amplitude_modes})
    selection = Selection.of(model, names, separate_beam_paths(model), other_names)
    _check_selection(model, selection)
    return model, selection


def separate_beam_paths(model: Sampled) -> list[str]:
    """Return the path prefixes of light sheets' `beam`s, which bypass the detection objective."""
    return [f"{path}beam." for path in named_nodes(model, LightSheet)]


def _add_free_leaves(model: S, names: list[str], defaults: dict[str, Iterable[int]]) -> S:
    """Add the named leaves. Pupils freed together get the union of their modes, or else `defaults`."""
    methods, separate = named_nodes(model, Method), tuple(separate_beam_paths(model))
    pupils = {path: method.pupil for path, method in methods.items()}
    for name in names:
        # Only the table's keys matter here: the optical parameters that a fit can free, like "zernike".
        if (kind := name.rpartition(".")[2]) not in PLAUSIBLE_CHANGE:
            continue
        paths = [path for path in methods if selects_leaf(name, f"{path}pupil.{kind}")]
        paths = [path for path in paths if "." in name or not path.startswith(separate)]
        symmetric = any(methods[path].needs_symmetry for path in paths)
        field = "modes" if kind == "zernike" else "amplitude_modes"
        modes = {j for path in paths for j in getattr(pupils[path], field)}
        modes = modes or usable_modes(defaults.get(kind, ()), symmetric)
        pupils |= {path: _add_leaf(pupils[path], kind, modes) for path in paths}
    in_order = iter(pupils.values())
    return map_methods(lambda method: method._with_optics(method.microscope, next(in_order)), model)


def _check_selection(model: Sampled, selection: Selection) -> None:
    """Raise if a free value would have no effect, or if the model cannot vary it."""
    leaves = named_leaves(model)
    for group in selection.free:  # A group is the leaves that share one free value.
        if len({np.shape(leaves[path]) for path in group.paths}) > 1:
            problem = f"The beams' {group.name!r} differ in shape, so they cannot move together."
            raise ValueError(f"{problem} Free one alone, as {group.paths[0]!r}.")
    free = {path for group in selection.free for path in group.paths}
    for path, method in named_nodes(model, Method).items():
        method._refuse_unsupported()  # Raise if the method cannot represent its optics or grid.
        if method.needs_symmetry and f"{path}microscope.coverslip.tilt" in free:
            problem = f"{type(method).__name__} needs rotational symmetry"
            raise ValueError(f"{problem}, so it cannot train 'tilt'. Use dp.Polar.")
    for path in named_nodes(model, Polychromatic):
        if f"{path}model.microscope.wavelength" in free:
            raise ValueError("A spectrum ignores its model's 'wavelength'. Free 'wavelengths'.")


def usable_modes(modes: Iterable[int], symmetric: bool) -> list[int]:
    return [j for j in modes if not (symmetric and noll_to_nm(j)[1])]  # Symmetric modes have m = 0.


def _add_leaf(pupil: Pupil, kind: str, modes: Iterable[int]) -> Pupil:
    """Return the pupil with neutral values for whatever its attribute `kind` lacks."""
    if kind in ("zernike", "amplitude"):
        listed = pupil.modes if kind == "zernike" else pupil.amplitude_modes
        values = dict(zip(listed, np.asarray(getattr(pupil, kind)), strict=True))
        return pupil.replace(**{kind: dict.fromkeys(modes, 0.0) | values})
    if kind in ("transmission_s", "transmission_p") and not len(getattr(pupil, kind)):
        return pupil.replace(**{kind: np.zeros(_DEFAULT_TRANSMISSION_TERMS)})
    if kind == "pixelwise" and pupil.pixelwise is None:
        return pupil.replace(pixelwise=np.ones((_DEFAULT_PIXELWISE_SIZE,) * 2, complex))
    return pupil
