"""Making a model ready for some of its values to be free."""

from collections.abc import Collection, Iterable
from typing import TypeVar

import jax
import numpy as np

from ..imaging.modalities._anatomy import map_methods
from ..imaging.modalities._light_sheet import LightSheet
from ..imaging.modalities._spectrum import Polychromatic
from ..methods._base import Method
from ..methods._model import Sampled
from ..methods.planning._room import matches
from ..numerics._leaves import named_leaves, named_parts
from ..numerics._zernike import noll_to_nm
from ..optics._pupil import Pupil
from ._selection import PHASE_ONLY, PLAUSIBLE, Selection

S = TypeVar("S", bound=Sampled)

_PIXELWISE_SIZE = 24
_TRANSMISSION_TERMS = 2


def select_free(
    model: S,
    names: list[str],
    modes: Iterable[int],
    amplitude_modes: Iterable[int],
    others: Iterable[str] = (),
) -> tuple[S, Selection]:
    """The model with a leaf for each name, and those leaves. The modes are for pupils that list none.

    `others` are further names that the caller takes, which the error for an unknown name lists too.
    """
    leaves = [name.replace(PHASE_ONLY, "pixelwise") for name in names]
    with jax.ensure_compile_time_eval():
        model = _with_free_leaves(model, leaves, (modes, amplitude_modes))
    selection = Selection.of(model, names, other_objectives(model), others)
    _refuse_what_has_no_effect(model, selection)
    return model, selection


def other_objectives(model: Sampled) -> list[str]:
    """The paths of the beams that do not pass the detection's objective."""
    return [f"{path}beam." for path in named_parts(model, LightSheet)]


def _with_free_leaves(model: S, names: list[str], usual: tuple[Iterable[int], Iterable[int]]) -> S:
    """The model with the same modes listed in all pupils that move together, and all else too."""
    methods, apart = named_parts(model, Method), tuple(other_objectives(model))
    pupils = {path: method.pupil for path, method in methods.items()}
    for name in names:
        kind = name.rpartition(".")[2]
        paths = [path for path in methods if matches(name, f"{path}pupil.{kind}")]
        paths = [path for path in paths if "." in name or not path.startswith(apart)]
        if kind not in PLAUSIBLE:
            continue
        symmetric = any(methods[path].needs_symmetry for path in paths)
        modes = {j for path in paths for j in pupils[path].modes}
        others = {j for path in paths for j in pupils[path].amplitude_modes}
        for path in paths:
            pupils[path] = _pupil_with_leaves(
                pupils[path],
                [kind],
                modes or usable_modes(usual[0], symmetric),
                others or usable_modes(usual[1], symmetric),
            )
    in_order = iter(pupils.values())

    def changed(method: Method) -> Method:
        return method._with_optics(method.microscope, next(in_order))

    return map_methods(changed, model)


def _refuse_what_has_no_effect(model: Sampled, selection: Selection) -> None:
    leaves = named_leaves(model)
    for one in selection.free:
        if len({np.shape(leaves[path]) for path in one.paths}) > 1:
            raise ValueError(
                f"The beams' {one.name!r} differ in shape, so they cannot move together. Free one "
                f"alone, as {one.paths[0]!r}."
            )
    free = {path for one in selection.free for path in one.paths}
    for path, method in named_parts(model, Method).items():
        method._refuse_unsupported()
        if method.needs_symmetry and f"{path}microscope.coverslip.tilt" in free:
            raise ValueError(
                f"{type(method).__name__} needs rotational symmetry, so it cannot train 'tilt'. "
                "Use dp.Polar."
            )
    for path in named_parts(model, Polychromatic):
        if f"{path}model.microscope.wavelength" in free:
            raise ValueError("A spectrum ignores its model's 'wavelength'. Free 'wavelengths'.")


def usable_modes(modes: Iterable[int], symmetric: bool) -> list[int]:
    """Those that a method takes."""
    return [j for j in modes if not (symmetric and noll_to_nm(j)[1])]


def _pupil_with_leaves(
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
