"""Choosing the method's sampling for a fit, whose pupil is not known beforehand."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..imaging._modality import Modality
from ..methods._base import Method
from ..methods._model import Model
from ..methods._probe import SamplingWarning
from ..optics._grid import Grid
from ._free import Optics

_ROOM = (0.03, 0.06, 0.12, 0.25, 0.5)
_SLACK = 1.08
"""Default sampling is far more exact than any bead needs, so a little less will do."""


class Builder(NamedTuple):
    """Makes the models of one method and modality."""

    method: Callable[..., Method]
    modality: Modality

    def build(self, optics: Optics, canvas: Grid) -> Model:
        """A model on `canvas` that holds these optics and others near them.

        Its sampling is one of a few steps, not the pupil's own, so that fits share compiled programs.
        """
        scope, pupil = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), optics)
        needed = self._unaliased((scope, pupil), canvas, 0.0)
        blank = eqx.tree_at(lambda p: (p.zernike, p.amplitude), pupil, replace_fn=np.zeros_like)
        for room in _ROOM if pupil.modes else ():
            model = self._unaliased((scope, blank), canvas, room)
            if self._covers(model, needed):
                return self.modality.with_optics(model, scope, pupil)
        return needed

    def still_resolves(self, model: Model, optics: Optics) -> bool:
        """Whether the model's sampling is enough for the optics that the fit has reached."""
        return self._covers(model, self._unaliased(optics, model.grid, 0.0))

    def counts(self, model: Model) -> list:
        return [part.sampling for part in self.modality.methods(model)]

    def _unaliased(self, optics: Optics, canvas: Grid, room: float) -> Model:
        """At the method's own sampling or, if that draws a warning, at the first that does not."""

        def build(**options: float) -> Model:
            return self.modality.build(
                self.method, optics[0], canvas, optics[1], max_aberration=room, **options
            )

        for options in ({}, {"oversample": 1.5}, {"oversample": 2.0}):
            with warnings.catch_warnings(action="error", category=SamplingWarning):
                try:
                    return build(**options)
                except SamplingWarning:
                    continue
        return build(oversample=3.0)

    def _covers(self, model: Model, needed: Model) -> bool:
        # None stands for a shortcut that is not taken, and a model without it lacks nothing.
        have, layout = jax.tree.flatten(self.counts(model), is_leaf=lambda count: count is None)
        try:
            want = layout.flatten_up_to(self.counts(needed))
        except ValueError:
            return False
        pairs = ((a, b) for a, b in zip(have, want, strict=True) if not isinstance(a, bool | None))
        return all(b is not None and _SLACK * a >= b for a, b in pairs)
