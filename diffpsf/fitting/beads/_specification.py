"""The arguments of `fit`, checked and completed."""

import importlib
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

from jax.sharding import Mesh

from ...imaging._camera import Camera
from ...imaging.modalities._anatomy import main_beam, main_optics, map_methods, nearest_modality
from ...imaging.modalities._modality import Modality, as_modality
from ...methods._base import Method
from ...methods._catalogue import METHODS
from ...methods._model import Model
from ...methods.planning._limits import SamplingWarning
from ...methods.polar._polar import Polar
from ...numerics._arrays import on_host
from ...numerics._leaves import named_parts
from ...optics._grid import Grid
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil, as_modes
from ...parameters._freeing import other_objectives, select_free, usable_modes
from ...parameters._selection import PHASE_ONLY, PLAUSIBLE, Selection

if TYPE_CHECKING:
    import optax

NUISANCES = ("blur", "flicker", "drift", "background")
_ACQUISITION = ("z_step", *NUISANCES, "sectioning")
# Real objectives roll off at the rim, which takes spherical terms of a higher order than the rest.
_MODES = (*range(5, 38), 56)
_AMPLITUDE_MODES = (*range(2, 16), 22, 37)
LAST_USUAL_MODE = 22


class Specification(NamedTuple):
    """What is to be fitted, and how. The fields from `field_order` on are arguments of `fit`."""

    model: Model
    """The PSF model at its starting values, on the host."""
    selection: Selection
    """Its free values."""
    acquisition: frozenset[str]
    """The names of what else is fitted, such as "drift"."""
    optional_modes: tuple[int, ...]
    """Noll modes that the user did not ask for, and that may be shrunk to zero."""
    modality: Modality
    is_standard: bool
    """Whether the modality, a method's name, a microscope and a pupil describe the model in full."""
    field_order: int
    bead_diameter: float
    window: int | None
    max_beads: int
    max_steps: int
    optimizer: "optax.GradientTransformation | None"
    mesh: Mesh | None

    @property
    def depth_of_focus(self) -> float:
        """One period of the widefield cut-off along z, in µm."""
        return 1 / float(main_optics(self.model)[0].cutoff[0])

    def group(self, leaf: str) -> int | None:
        """Which of the free arrays holds a leaf of the main beam, such as "pupil.zernike", if any."""
        path = f"{main_beam(self.model)}{leaf}"
        return next((i for i, free in enumerate(self.selection.free) if path in free.paths), None)


def specify_model(
    optics: Microscope | Model,
    pupil: Pupil | None,
    names: list[str],
    modes: Iterable[int] | None,
    amplitude_modes: Iterable[int] | None,
    method: Callable[..., Model],
    modality: Modality | str,
) -> tuple[Model, Selection, frozenset[str], tuple[int, ...], Modality, bool]:
    """The first fields of the `Specification`."""
    modality = as_modality(modality)
    if (optics := on_host(optics)) is None or on_host([pupil]) is None:  # pyright: ignore
        raise ValueError("fit searches the stack on the host, so it cannot run under jit or vmap.")
    if isinstance(optics, Microscope):
        model = standard_model(modality, method, optics, pupil or Pupil())
        is_standard = getattr(method, "func", method) in METHODS.values()
    elif pupil is None and method is Polar and modality == Modality():
        model, is_standard = optics, type(optics) in METHODS.values()
    else:
        raise ValueError(
            "A model has its own pupil, method and modality, so leave those three out."
        )
    order = [*PLAUSIBLE, *names]
    free = sorted(
        dict.fromkeys(name for name in names if name not in _ACQUISITION), key=order.index
    )
    is_standard &= modality.name == "widefield" or set(free) <= {*PLAUSIBLE, PHASE_ONLY}
    model = _with_modes(model, free, modes, amplitude_modes)
    usual = _MODES if modes is None else (), _AMPLITUDE_MODES if amplitude_modes is None else ()
    model, selection = select_free(model, free, *usual, _ACQUISITION)
    optional = tuple(j for j in _MODES if j > LAST_USUAL_MODE) if modes is None else ()
    modality = modality if is_standard else nearest_modality(model)
    acquisition = frozenset(names) - set(free)
    return on_host(model) or model, selection, acquisition, optional, modality, is_standard


def standard_model(modality: Modality, method: Callable, scope: Microscope, pupil: Pupil) -> Model:
    """On a small grid at Nyquist's rate. `on` samples it anew on any other."""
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
    """The model with the modes to fit listed in its pupils, besides those that they list already.

    A bead's position stands in for Noll 1 to 4, and its brightness for the amplitude's first mode.
    """
    beams, apart = named_parts(model, Method), tuple(other_objectives(model))
    pupils = [beam.pupil for path, beam in beams.items() if not path.startswith(apart)]
    symmetric = any(
        beam.needs_symmetry for path, beam in beams.items() if not path.startswith(apart)
    )
    # Low modes in which the beams differ are a misalignment, which no position can stand in for.
    lows = [
        {j: c for j, c in zip(p.modes, p.zernike.tolist(), strict=True) if j <= 4} for p in pupils
    ]
    drops_low = "zernike" in free and all(low == lows[0] for low in lows)
    kinds, wanted = {name.rpartition(".")[2] for name in free}, {}
    for kind, argument, given, usual in (
        ("zernike", "modes", modes, _MODES),
        ("amplitude", "amplitude_modes", amplitude_modes, _AMPLITUDE_MODES),
    ):
        listed = (
            usable_modes(usual, symmetric) if given is None else as_modes(argument, list(given))
        )
        wanted[kind] = dict.fromkeys(listed if kind in kinds else (), 0.0)

    paths = iter(beams)

    def changed(method: Method) -> Method:
        if next(paths).startswith(apart):
            return method
        pupil = method.pupil
        zernike = wanted["zernike"] | dict(zip(pupil.modes, pupil.zernike, strict=True))
        amplitude = wanted["amplitude"] | dict(
            zip(pupil.amplitude_modes, pupil.amplitude, strict=True)
        )
        pupil = pupil.replace(
            zernike={j: c for j, c in zernike.items() if j > 4 or not drops_low},
            amplitude={j: c for j, c in amplitude.items() if j > 1 or c or "amplitude" not in free},
        )
        return method._with_optics(method.microscope, pupil)

    return map_methods(changed, on_host(model) or model)


def check_types(
    microscope: object, camera: object, pupil: object, method: object, optimizer: object
) -> None:
    optimizers = (
        type(None) if optimizer is None else importlib.import_module("optax").GradientTransformation
    )
    for name, value, kind, example in (
        (
            "microscope",
            microscope,
            Microscope | Model,
            "dp.Microscope(na, wavelength, n_immersion)",
        ),
        ("camera", camera, Camera | None, "dp.Camera(offset=100, photons_per_count=0.5)"),
        ("pupil", pupil, Pupil | None, "dp.Pupil(zernike={6: 0.05})"),
        ("optimizer", optimizer, optimizers, "optax.adam(1e-2)"),
    ):
        if not isinstance(value, kind):
            raise ValueError(f"{name} is a {type(value).__name__}; give one like {example}.")
    if isinstance(method, Model) or not callable(method):
        raise ValueError(
            "method must be a method's class, such as dp.SPCZT, not a name. Give a whole model "
            "in place of the microscope."
        )


def check_numbers(
    bead_diameter: float, field_order: int, window: int | None, max_beads: int, max_steps: int
) -> None:
    if not 0 <= bead_diameter < 5:
        cure = f"did you mean {bead_diameter / 1000:g}?" if bead_diameter > 0 else "0 is a point."
        raise ValueError(f"bead_diameter={bead_diameter:g} is in µm; {cure}")
    if field_order not in (0, 1, 2, 3):
        raise ValueError(f"field_order={field_order} must be 0 (one pupil for all), 1, 2 or 3.")
    if window is not None and not 7 <= window <= 512:
        raise ValueError(f"window={window} must be 7 to 512 pixels.")
    if not 1 <= max_beads <= 1000:
        raise ValueError(f"max_beads={max_beads} must be 1 to 1000.")
    if max_steps < 1:
        raise ValueError(f"max_steps={max_steps} must be at least 1.")
