"""The abstract `Model`, which is anything that gives a PSF, and how to prepare one for `jit`.

A model's sampling is its set of sample counts. These fix array shapes, so they are chosen when the model
is built, and stay valid while each parameter is within a margin of its value then. A runtime check is
compiled code that warns if a traced parameter leaves that range.
"""

import abc
import functools
from collections.abc import Hashable
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._types import Numbers
from ..numerics._arrays import concrete_or_none
from ..numerics._leaves import child_nodes, map_nodes, named_leaves
from ..numerics._programs import free_memory_maps_if_new
from ..optics._checks import as_leaf
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from .planning._limits import Limit, Limits
from .planning._margin import SamplingMargin

Cutoff = tuple[Float[Array, ""], Float[Array, ""]]  # axial and lateral frequency, in cycles/µm


class Sampled(eqx.Module):
    """A module whose sampling is chosen when it is built, and is valid for a range of its parameters.

    If a parameter leaves that range outside `jit`, the sampling is recomputed automatically. Under
    `jit` that is impossible, so the module gives a `SamplingWarning`.
    """

    grid: Grid

    @abc.abstractmethod
    def on(self, grid: Grid) -> Self:
        """Return a copy on another grid, with its sampling recomputed."""

    def with_room(self, **room: Numbers) -> Self:
        """Return a copy whose sampling lets each named parameter move this far either way under `jit`.

        Name the model's leaves, or the emitter's `position` in µm, as one number or as (z, y, x).
        `zernike` is in µm RMS over all modes. For example, `with_room(wavelength=0.1, position=2)`.
        """
        return self._with_margin(SamplingMargin.from_user(room, named_leaves(self)))

    def unchecked(self) -> Self:
        """Return a copy whose sampling is fixed and never checked, so its PSF may be silently wrong.

        The check can call back to Python, which stops JAX from caching the compiled program on disk.
        """
        return map_nodes(lambda part: part.unchecked(), self, Sampled)

    def _with_margin(self, margin: SamplingMargin) -> Self:
        return map_nodes(lambda part: part._with_margin(margin), self, Sampled).on(self.grid)

    def _with_deeper_emitter(self, change: ArrayLike) -> Self:
        """Move the emitter `change` µm deeper into the sample, with z = 0 at its new paraxial focus."""
        return map_nodes(lambda part: part._with_deeper_emitter(change), self, Sampled)

    def _focus_per_depth(self) -> Array:
        """Return how far the paraxial focus moves along the grid's z per µm of the emitter's depth."""
        if not (parts := child_nodes(self, Sampled)):
            raise ValueError(f"{type(self).__name__} has no microscope, and so no true depth.")
        return parts[0]._focus_per_depth()

    def _sampling_is_valid(self) -> bool:
        """Return whether the sampling is valid for all parameters that are not traced."""
        return all(part._sampling_is_valid() for part in child_nodes(self, Sampled))

    def _with_valid_sampling(self, position: Array | np.ndarray | None, drop_checks: bool) -> Self:
        """Return a copy whose sampling is valid for the emitter's position and all untraced parameters.

        `drop_checks` also drops the runtime checks. That is safe if no value is traced or will change.
        """
        return self


class Model(Sampled):
    """Anything that gives a PSF on a grid: a `Method` for one beam, or a composite like `Confocal`."""

    @abc.abstractmethod
    def __call__(
        self, position: Numbers | None = None, *, true_depth: bool = False
    ) -> Float[Array, "z y x"]:
        """Return the PSF of an emitter at the origin or, differentiably, at `position`, (z, y, x) in µm.

        With `true_depth`, the emitter lies z deeper than `microscope.depth` and the stage stays still.
        Otherwise z shifts the focus, which is equivalent only if sample and immersion have one index.
        """

    @property
    @abc.abstractmethod
    def cutoff(self) -> Cutoff:
        """The highest axial and lateral frequencies of the PSF, in cycles/µm."""


S = TypeVar("S", bound=Sampled)


def prepare_for_jit(
    model: S, position: Numbers | None = None, true_depth: bool = False
) -> tuple[S, Float[Array, "3"] | None]:
    """Return the arguments for a jitted PSF: the model with a valid sampling, and the PSF's shift."""
    shift = None if position is None else as_leaf("position", position, (3,))
    if true_depth and shift is not None:
        # This keeps concrete values concrete, even if the caller is being traced.
        with jax.ensure_compile_time_eval():
            stretch = 1 + (model._focus_per_depth() - 1) * np.array([1.0, 0, 0])
            model, shift = model._with_deeper_emitter(shift[0]), shift * stretch
    leaves, structure = jax.tree.flatten((model, shift))
    values = [concrete_or_none(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return model._with_valid_sampling(shift, drop_checks=False), shift
    key = tuple((value.shape, value.tobytes()) for value in values if value is not None)
    return jax.tree.unflatten(_updated_treedef(structure, key), leaves)


@functools.lru_cache(maxsize=32)
def _updated_treedef(
    treedef: Hashable, values: tuple[tuple[tuple[int, ...], bytes], ...]
) -> Hashable:
    """Update the sampling of a flattened (model, shift) pair. That changes no leaf, only the treedef."""
    # A new treedef means a new compiled program, and Linux limits the memory maps that these occupy.
    free_memory_maps_if_new(treedef)
    leaves = [np.frombuffer(data).reshape(shape) for shape, data in values]
    model, shift = jax.tree.unflatten(treedef, leaves)
    return jax.tree.structure((model._with_valid_sampling(shift, drop_checks=True), shift))


def integrates_pixels(model: Sampled) -> bool:
    """Return whether the model integrates over pixels or, if it does not say, whether a part does."""
    setting = getattr(model, "integrate_pixels", None)
    return any(map(integrates_pixels, child_nodes(model, Sampled))) if setting is None else setting


def check_models(**models: object) -> None:
    """Raise unless all arguments are models on the same grid."""
    grids = []
    for name, model in models.items():
        if not isinstance(model, Model):
            raise ValueError(
                f"{name} is a {type(model).__name__}; give a model, such as dp.Polar(scope, grid)."
            )
        grids.append((model.grid.shape, model.grid.spacing[1:], model.grid.planes))
    if len(set(grids)) > 1:
        raise ValueError(f"{' and '.join(models)} are on different grids. Build them on one.")


_ROUNDING_ERROR = 1e-5
_REMEDY = "Give the microscope the depth about which the emitters lie, or raise their z."


def has_index_mismatch(scope: Microscope) -> Array:
    """Return whether sample and immersion differ in index. Only then does depth change the PSF."""
    return abs(scope.n_sample - scope.n_immersion) > _ROUNDING_ERROR


def check_depth(scope: Microscope, depth: Array) -> Array | float:
    """Raise if `depth` is negative under an index mismatch, or warn at run time if it is traced.

    The result is 1. Multiply it into the depth, or the compiler drops the runtime check.
    """
    depth = jax.lax.stop_gradient(depth * has_index_mismatch(scope))
    if (value := concrete_or_none(depth)) is None:
        # No sampling cures a negative depth, so no `margins` are advised and `subject` is the warning.
        message = f"an emitter lies inside the coverslip. {_REMEDY}"
        limit = Limit.of("depth", low=-_ROUNDING_ERROR, high=np.inf, subject=message, margins="")
        return Limits(model_name="true_depth", limits=(limit,)).runtime_check({"depth": depth})
    if value < -_ROUNDING_ERROR:
        raise ValueError(f"An emitter would lie {-value:.3g} µm inside the coverslip. {_REMEDY}")
    return 1.0


def depth_bandwidth(scope: Microscope) -> float:
    """Return the bandwidth of the intensity as a function of the emitter's depth, in cycles/µm.

    Supercritical light decays rather than oscillates, and its decay rate counts as a frequency.
    """
    n, edge_na, wavelength = map(float, (scope.n_sample, scope.rim, scope.wavelength))
    n_cos_theta = abs(n * n - edge_na * edge_na) ** 0.5  # in the sample, at the pupil's edge
    return (n - n_cos_theta if edge_na < n else max(n, 2 * n_cos_theta)) / wavelength
