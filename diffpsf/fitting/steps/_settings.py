"""The arguments of `fit`, checked and completed."""

import importlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from ..._types import Optimizer
from ...imaging._camera import Camera
from ...imaging.modalities._modality import FITTABLE, Modality, as_modality
from ...methods._base import Method
from ...numerics._arrays import on_host
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil, as_modes
from ...parameters._pupil_leaves import usable_modes, with_free_leaves
from ...parameters._selection import PLAUSIBLE, Selection
from ..solve._sampling import Builder, Optics

NUISANCES = ("blur", "flicker", "drift", "background")
# Real objectives roll off at the rim, which takes spherical terms of a higher order than the rest.
_MODES = (*range(5, 38), 56)
_AMPLITUDE_MODES = (*range(2, 16), 22, 37)
LAST_USUAL_MODE = 22


class Question(NamedTuple):
    """What is to be fitted, and from which start."""

    optics: Optics
    selection: Selection
    """The free values of the optics."""
    extras: frozenset[str]
    """The names of all else that is fitted."""
    spare_modes: tuple[int, ...]
    """Noll modes that the user did not ask for, and that may be held at zero."""
    field_order: int
    builder: Builder

    @classmethod
    def of(
        cls,
        microscope: Microscope,
        pupil: Pupil | None,
        names: Iterable[str],
        modes: Iterable[int] | None,
        amplitude_modes: Iterable[int] | None,
        field_order: int,
        method: Callable[..., Method],
        modality: Modality | str,
    ) -> "Question":
        modality, names = as_modality(modality), set(names)
        if modality.name not in FITTABLE:
            raise ValueError(f"fit takes {', '.join(FITTABLE)} stacks, not {modality.name} ones.")
        choices = [*PLAUSIBLE, "z_step", *NUISANCES, "sectioning"]
        if unknown := sorted(names - set(choices)):
            raise ValueError(f"Cannot fit {unknown[0]!r}. Choose from {', '.join(choices)}.")
        if field_order and "zernike" not in names:
            raise ValueError(
                "field_order varies the Zernike phase, so free must include 'zernike'."
            )
        symmetric = getattr(getattr(method, "func", method), "needs_symmetry", False)
        if symmetric and "tilt" in names:
            raise ValueError(
                "This method needs rotational symmetry, so it cannot fit 'tilt'. Use Polar."
            )
        if on_host((microscope, pupil)) is None:
            raise ValueError(
                "fit searches the stack on the host, so it cannot run under jit or vmap."
            )

        def listed(name: str, given: Iterable[int] | None, usual: Iterable[int]) -> Iterable[int]:
            return usable_modes(usual, symmetric) if given is None else as_modes(name, list(given))

        pupil = with_free_leaves(
            pupil or Pupil(),
            names,
            listed("modes", modes, _MODES),
            listed("amplitude_modes", amplitude_modes, _AMPLITUDE_MODES),
        )
        optics = on_host(Optics(microscope, _without_degenerate_modes(pupil, names)))
        assert optics is not None
        selection = Selection.of(optics, [name for name in PLAUSIBLE if name in names])
        spare = tuple(j for j in _MODES if j > LAST_USUAL_MODE) if modes is None else ()
        extras = frozenset(names - set(PLAUSIBLE))
        return cls(optics, selection, extras, spare, field_order, Builder(method, modality))

    @property
    def modality(self) -> Modality:
        return self.builder.modality

    @property
    def depth_of_focus(self) -> float:
        """One period of the widefield cut-off along z, in µm."""
        return 1 / float(self.optics.microscope.cutoff[0])

    @property
    def equivalent(self) -> Microscope:
        """A widefield microscope with the same resolution, which sets the scale of lengths."""
        return self.modality.equivalent(self.optics.microscope)


def _without_degenerate_modes(pupil: Pupil, names: set[str]) -> Pupil:
    """A bead's position stands in for Noll 1 to 4, and its brightness for the amplitude's first."""
    zernike = zip(pupil.modes, np.asarray(pupil.zernike), strict=True)
    amplitude = zip(pupil.amplitude_modes, np.asarray(pupil.amplitude), strict=True)
    return pupil.replace(
        zernike={j: value for j, value in zernike if j > 4 or "zernike" not in names},
        amplitude={
            j: value for j, value in amplitude if j > 1 or value or "amplitude" not in names
        },
    )


class Settings(NamedTuple):
    """How it is fitted. The fields are the arguments of `fit`."""

    bead_diameter: float
    window: int | None
    max_beads: int
    max_steps: int
    optimizer: Optimizer | None
    mesh: Mesh | None


def check_types(
    microscope: object, camera: object, pupil: object, method: object, optimizer: object
) -> None:
    optimizers = (
        type(None) if optimizer is None else importlib.import_module("optax").GradientTransformation
    )
    for name, value, kind, example in (
        ("microscope", microscope, Microscope, "dp.Microscope(na, wavelength, n_immersion)"),
        ("camera", camera, Camera | None, "dp.Camera(offset=100, photons_per_count=0.5)"),
        ("pupil", pupil, Pupil | None, "dp.Pupil(zernike={6: 0.05})"),
        ("optimizer", optimizer, optimizers, "optax.adam(1e-2)"),
    ):
        if not isinstance(value, kind):
            raise ValueError(f"{name} is a {type(value).__name__}; give one like {example}.")
    if isinstance(method, Method) or not callable(method):
        raise ValueError(
            "method must be a method's class, such as dp.SPCZT, not a model or a name."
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
