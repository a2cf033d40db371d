"""Checking the arguments of `fit`, and building the model and its list of free parameters.

A PSF model consists of beams, such as the excitation and the detection, each of which is a `Method`
with its own microscope and pupil. The main beam is the detection, or else the first.
`to_host` converts a pytree's leaves to NumPy, and returns None if any of them is traced.
"""

import importlib
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ...imaging._camera import Camera
from ...imaging.modalities._inspection import (
    main_beam_path,
    main_optics,
    map_methods,
    nearest_modality,
)
from ...imaging.modalities._modality import Modality, as_modality
from ...methods._base import Method
from ...methods._catalogue import METHODS
from ...methods._model import Model
from ...methods.planning._limits import SamplingWarning
from ...methods.polar._polar import Polar
from ...numerics._arrays import to_host
from ...numerics._leaves import named_nodes
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil, as_modes
from ...parameters._freeing import select_free, separate_beam_paths, usable_modes
from ...parameters._selection import PIXELWISE_PHASE_NAME, PLAUSIBLE_CHANGE, Selection

if TYPE_CHECKING:
    import optax

NUISANCES = ("blur", "flicker", "drift", "background")  # imperfections that are fitted by default
_ACQUISITION_EFFECTS = ("z_step", *NUISANCES, "sectioning")  # Sectioning dims defocused planes.
# Both lists end in high-order spherical Noll modes, to fit the roll-off at the rim of a real pupil.
_DEFAULT_MODES = (*range(5, 38), 56)
_DEFAULT_AMPLITUDE_MODES = (*range(2, 16), 22, 37)
LAST_LOW_ORDER_MODE = 22  # the Noll index of secondary spherical aberration


class FitSpecification(NamedTuple):
    """What is to be fitted, and how. The fields from `field_order` on are arguments of `fit`."""

    model: Model  # the PSF model at its starting values, with NumPy leaves
    selection: Selection  # which of the model's arrays are free
    acquisition_effects: frozenset[str]  # the fitted effects outside the PSF, such as "drift"
    optional_modes: tuple[int, ...]  # high Noll modes, freed by default, that may be shrunk to zero
    modality: Modality
    is_standard: bool
    """Whether the modality, a method's name, a microscope and a pupil describe the model in full."""
    field_order: int  # the degree of the polynomials by which the phase varies over the field
    bead_diameter: float
    window: int | None  # the width in pixels of the box that is fitted around each bead
    max_beads: int
    max_steps: int
    optimizer: "optax.GradientTransformation | None"
    mesh: Mesh | None  # made from the argument `devices`

    @property
    def depth_of_focus(self) -> float:
        """One period of the axial cut-off frequency of widefield imaging, in µm."""
        return 1 / float(main_optics(self.model)[0].cutoff[0])  # of the main beam's microscope

    def free_index(self, leaf: str) -> int | None:
        """Return which free array holds a leaf of the main beam, such as "pupil.zernike", or None."""
        path = f"{main_beam_path(self.model)}{leaf}"
        return next((i for i, free in enumerate(self.selection.free) if path in free.paths), None)


def specify_model(
    microscope: Microscope | Model,
    pupil: Pupil | None,
    names: list[str],
    modes: Iterable[int] | None,
    amplitude_modes: Iterable[int] | None,
    method: Callable[..., Model],
    modality: Modality | str,
) -> tuple[Model, Selection, frozenset[str], tuple[int, ...], Modality, bool]:
    """Return the first six fields of a `FitSpecification`. `names` lists all that is to be fitted."""
    modality = as_modality(modality)
    if (optics := to_host(microscope)) is None or to_host([pupil]) is None:
        raise ValueError("fit searches the stack on the host, so it cannot run under jit or vmap.")
    if isinstance(optics, Microscope):
        model = standard_model(modality, method, optics, pupil or Pupil())
        is_standard = getattr(method, "func", method) in METHODS.values()
    elif pupil is None and method is Polar and modality == Modality():  # These are the defaults.
        model, is_standard = optics, type(optics) in METHODS.values()
    else:
        raise ValueError("A model has its own pupil, method and modality, so leave those out.")
    effects = frozenset(names).intersection(_ACQUISITION_EFFECTS)
    usual_names = list(PLAUSIBLE_CHANGE)  # the optics' usual parameters, such as "zernike"
    free = sorted(set(names) - effects, key=[*usual_names, *names].index)
    standard_names = {*usual_names, PIXELWISE_PHASE_NAME}  # The latter frees a phase mask.
    is_standard &= modality.name == "widefield" or set(free) <= standard_names
    model = _with_modes(model, free, modes, amplitude_modes)
    phase = _DEFAULT_MODES if modes is None else ()
    amplitude = _DEFAULT_AMPLITUDE_MODES if amplitude_modes is None else ()
    model, selection = select_free(model, free, phase, amplitude, _ACQUISITION_EFFECTS)
    optional = tuple(j for j in phase if j > LAST_LOW_ORDER_MODE)
    modality = modality if is_standard else nearest_modality(model)
    return to_host(model) or model, selection, effects, optional, modality, is_standard


def with_optional_modes(spec: FitSpecification, modes: list[int]) -> FitSpecification:
    """Return the specification with these Noll modes of the phase fitted too."""
    model = _with_modes(spec.model, ["zernike"], modes, ())
    return spec._replace(
        model=to_host(model) or model, optional_modes=(*spec.optional_modes, *modes)
    )


def with_beads_on_coverslip(model: Model, diameter: float) -> Model:
    """Put the emitter at least one radius deep, where the centre of a bead on the coverslip lies.

    In a sample of lower index than the immersion, this depth adds spherical aberration and dims the
    supercritical light, which the fit would otherwise blame on the objective.
    """

    def lowered(method: Method) -> Method:
        scope = method.microscope
        if scope.depth >= diameter / 2 or scope.n_sample == scope.n_immersion:
            return method
        return method._with_optics(
            scope._replace_fields(depth=np.array(diameter / 2)), method.pupil
        )

    return map_methods(lowered, model)


def standard_model(
    modality: Modality, method: Callable[..., Any], scope: Microscope, pupil: Pupil
) -> Model:
    """Build the model on a small Nyquist grid. `method` may be the user's, so its result is checked."""
    axial, lateral = (0.5 / float(frequency) for frequency in scope.cutoff)
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        model = modality.build(method, scope, Grid((3, 9, 9), (axial, lateral, lateral)), pupil)
    if not isinstance(model, Model):
        raise ValueError(f"method returns a {type(model).__name__}, but must return a dp.Model.")
    return model


def _with_modes(
    model: Model,
    free: list[str],
    modes: Iterable[int] | None,
    amplitude_modes: Iterable[int] | None,
) -> Model:
    """Add the modes that are to be fitted to the pupils of the detection objective, at zero.

    A bead's position replaces Noll 1 to 4 of the phase, and its brightness Noll 1 of the amplitude.
    """
    all_beams = named_nodes(model, Method)  # by their paths in the pytree, such as "detection."
    other_objectives = tuple(separate_beam_paths(model))  # the paths of light sheets
    beams = [beam for path, beam in all_beams.items() if not path.startswith(other_objectives)]
    symmetric = any(beam.needs_symmetry for beam in beams)  # rotational symmetry of the pupil
    # Low modes in which the beams differ are a misalignment, which no bead position can replace.
    series = (zip(beam.pupil.modes, beam.pupil.zernike.tolist(), strict=True) for beam in beams)
    low_modes = [{j: c for j, c in terms if j <= 4} for terms in series]
    drop_low = "zernike" in free and all(low == low_modes[0] for low in low_modes)
    free_kinds, added, paths = {name.rpartition(".")[2] for name in free}, {}, iter(all_beams)
    for kind, argument, requested, default in (
        ("zernike", "modes", modes, _DEFAULT_MODES),
        ("amplitude", "amplitude_modes", amplitude_modes, _DEFAULT_AMPLITUDE_MODES),
    ):
        default = usable_modes(default, symmetric)
        listed = default if requested is None else as_modes(argument, list(requested))
        added[kind] = dict.fromkeys(listed if kind in free_kinds else (), 0.0)

    def add_modes(method: Method) -> Method:
        if next(paths).startswith(other_objectives):
            return method
        old = method.pupil
        zernike = added["zernike"] | dict(zip(old.modes, old.zernike, strict=True))
        amplitude = added["amplitude"] | dict(zip(old.amplitude_modes, old.amplitude, strict=True))
        pupil = old.replace(
            zernike={j: c for j, c in zernike.items() if j > 4 or not drop_low},
            amplitude={j: c for j, c in amplitude.items() if j > 1 or c or "amplitude" not in free},
        )
        return method._with_optics(method.microscope, pupil)

    return map_methods(add_modes, to_host(model) or model)


def check_types(
    microscope: object, camera: object, pupil: object, method: object, optimizer: object
) -> None:
    def check(name: str, value: object, classes: type | tuple[type, ...], example: str) -> None:
        if not isinstance(value, classes):
            raise ValueError(f"{name} is a {type(value).__name__}; give one like {example}.")

    example = "dp.Microscope(na, wavelength, n_immersion)"
    check("microscope", microscope, (Microscope, Model), example)
    check("camera", camera, (Camera, type(None)), "dp.Camera(offset=100, photons_per_count=0.5)")
    check("pupil", pupil, (Pupil, type(None)), "dp.Pupil(zernike={6: 0.05})")
    if optimizer is not None:
        optax_class = importlib.import_module("optax").GradientTransformation
        check("optimizer", optimizer, optax_class, "optax.adam(1e-2)")
    if isinstance(method, Model) or not callable(method):
        raise ValueError(
            "method must be a method's class, such as dp.SPCZT, not a name. Give a whole model "
            "in place of the microscope."
        )
