"""The result of `fit_model`: estimates, standard errors and a diagnosis.

The data are items, such as beads. Shared parameters affect all items, and local ones only their own.
The solver holds all their values in one `Vector`, `point.x`, with the shared ones first. `split` divides
it into (shared, local) arrays, and `unpack` into two pytrees. A model that is wrapped in `Trainable`
gives the solver rescaled values x, whose physical values are `offset + unit * x`.
"""

import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, PyTree

from ..numerics._sharding import gather_to_host
from ._fisher import Cholesky, Covariance, Vector, rounding_error
from ._likelihood import Linearization
from ._posterior import Posterior
from ._solvers import Iterate

_MAX_VARIANCE_INFLATION = 100.0  # Beyond this, a parameter counts as degenerate.
_STRONG_CORRELATION = 0.9
_MAX_REDUCED_CHI2 = 2.0
_MAX_CHI2_SIGMAS = 6.0  # Chance can reach this many standard deviations, as χ² has a long tail.
_MAX_LISTED_NAMES = 6


class FitWarning(UserWarning):
    """A fit is poor, degenerate or not converged, or its input is questionable or insufficient."""


class Solution:
    """The parameters that explain the data best, with their standard errors. Print it for a summary.

    Attributes:
        shared: The fitted shared parameters, in a pytree like the one that was given.
        local: The fitted parameters of each item, in a pytree like the one that was given.
        converged: Whether the solver reached the optimum. `status` says whether that can be trusted.
        history: The loss after each step: half the Poisson deviance per pixel, near 0.5 at best.
    """

    def __init__(
        self, posterior: Posterior, last: Iterate, converged: bool, history: list[float]
    ) -> None:
        self._posterior, self._last, self.converged = posterior, last, converged
        self._parameters = posterior.likelihood.parameters
        self.shared, self.local = self._parameters.unpack(last.point.x)
        self.history = np.array(history)

    @property
    def latest_linearization(self) -> Linearization:
        """The Fisher information that guided the last step, which may be approximate or outdated."""
        return self._last.linearization

    @functools.cached_property
    def linearization(self) -> Linearization:
        """The exact Fisher information at the optimum, which can guide another `fit_model`."""
        x, latest = self._last.point.x, self._last.linearization
        likelihood = self._posterior.likelihood
        # If the Jacobian is too big to form (`is_large`), a Fisher matrix from a nearby point is reused.
        is_reusable = latest.is_exact and (likelihood.is_large or np.array_equal(latest.x, x))
        return latest if is_reusable else likelihood.linearize(x, exact=True)

    def predict(self) -> Float[np.ndarray, "item ..."]:
        """Return the expected photons, shaped like the data."""
        images = np.concatenate(list(self._posterior.likelihood.expected(self._last.point.x)))
        return images[:, 0] if images.shape[1] == 1 else images  # Axis 1 counts an item's frames.

    @functools.cached_property
    def _pearson(self) -> Float[np.ndarray, "3 item"]:
        """Each item's Pearson χ², its expectation under pure noise, and its variance."""
        likelihood, sums = self._posterior.likelihood, []
        data, images = likelihood.data, likelihood.expected(self._last.point.x)
        for block, expected in zip(data.blocks, images, strict=True):
            on_device = block.shifted_photons, block.read_variance  # y is photons + this variance.
            arrays = (gather_to_host(array, data.mesh) for array in on_device)
            y, variance = (a[: len(expected), : data.frames].astype(float) for a in arrays)
            # The slices drop padding, and `y` is NaN at unusable pixels. Weights of 1 / (mean + 1) keep
            # a single photon in a dark pixel from dominating.
            mean = np.where(np.isnan(y), np.nan, np.maximum(expected + variance, 0))
            terms = (y - mean) ** 2, mean, (2 * mean**2 + mean) / (mean + 1)
            sums.append(np.nansum(np.reshape(terms / (mean + 1), (3, len(y), -1)), axis=2))
        return np.concatenate(sums, axis=1)

    @property
    def chi2(self) -> Float[np.ndarray, " item"]:
        """Each item's mean squared residual over its variance; about 1 if only noise is left."""
        return self._pearson[0] / np.maximum(self._pearson[1], 1e-30)

    @property
    def dispersion(self) -> float:
        """The factor on all variances: `chi2` of all items if that is clearly above 1, or else 1."""
        squares, expected, variance = self._pearson.sum(axis=1)
        return float(squares / expected) if squares > expected + 4 * variance**0.5 else 1.0

    @functools.cached_property
    def _covariance(self) -> Covariance:
        prior_precision, is_free = self._posterior.precision, self._posterior.free
        return Cholesky(self.linearization.information, prior_precision, is_free).covariance()

    @functools.cached_property
    def _inflation(self) -> Vector:
        """Each variance divided by its value if all other parameters were known. It may be infinite."""
        curvature = self.linearization.information.diagonal + self._posterior.precision
        inflation = self._covariance.variances * curvature
        has_no_effect = self._posterior.free & (curvature <= 0)
        unbounded = (inflation > 0.01 / rounding_error()) | has_no_effect
        return np.where(unbounded, np.inf, inflation)

    @functools.cached_property
    def _errors(self) -> Vector:
        errors = np.sqrt(self.dispersion * self._covariance.variances)
        return np.where(np.isinf(self._inflation), np.inf, errors)

    @property
    def shared_error(self) -> PyTree:
        """The standard errors of `shared`; infinite where the data set no bound, and 0 if frozen."""
        return self._parameters.unpack(self._errors)[0]

    @property
    def local_error(self) -> PyTree:
        """The standard errors of `local`, which include the uncertainty of the shared parameters."""
        return self._parameters.unpack(self._errors)[1]

    def _by_name(self, vector: Vector) -> dict[str, float]:
        shared = self._parameters.split(vector)[0].tolist()
        return dict(zip(self._parameters.labels, shared, strict=False))

    @property
    def values(self) -> dict[str, float]:
        """Each shared parameter by name, such as "tilt[x]". A `Trainable`'s are in physical units."""
        return self._by_name(self._parameters.offset + self._parameters.unit * self._last.point.x)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of `values`."""
        return self._by_name(self._parameters.unit * self._errors)

    @property
    def covariance(self) -> Float[np.ndarray, "shared shared"]:
        """The covariance of `values`, in their order and units."""
        unit = self._parameters.split(self._parameters.unit)[0]
        matrix = self.dispersion * self._covariance.shared * np.outer(unit, unit)
        np.fill_diagonal(matrix, np.square(list(self.errors.values())))
        return matrix

    @property
    def local_covariance(self) -> Float[np.ndarray, "item local local"]:
        """The covariance of each item's parameters, in the order of `jax.tree.leaves(local)`."""
        matrices = self.dispersion * self._covariance.local
        diagonal = range(self._parameters.local_layout.size)
        matrices[:, diagonal, diagonal] = self._parameters.split(self._errors)[1] ** 2
        return matrices

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """The pairs among `values` whose correlation is beyond ±0.9, the strongest first."""
        covariance, labels = self._covariance.shared, self._parameters.labels
        deviations = np.sqrt(np.diag(covariance))
        matrix = covariance / np.maximum(np.outer(deviations, deviations), 1e-300)
        pairs = np.argwhere(np.triu(abs(matrix) > _STRONG_CORRELATION, 1)).tolist()
        pairs.sort(key=lambda pair: -abs(matrix[*pair]))
        return {(labels[i], labels[j]): float(matrix[i, j]) for i, j in pairs}

    @property
    def degenerate(self) -> tuple[str, ...]:
        """The names of the parameters, shared or local, that the data cannot separate from others."""
        return tuple(self._parameters.names(self._inflation > _MAX_VARIANCE_INFLATION))

    @functools.cached_property
    def _diagnoses(self) -> dict[str, str]:
        """The cause and remedy of each status that applies, the most serious first."""
        problems, split = {}, self._parameters.split
        if not self.converged:  # Each item has a squared distance from its own optimum.
            items = np.flatnonzero(self._last.item_distances > 0.05)  # in squared standard errors
            problems["not converged"] = (
                f"The solver stopped short of the optimum{self._for_items(items)} after "
                f"{len(self.history)} steps. Start closer, add bounds or a prior, or raise `max_steps=`."
            )
        if names := self.degenerate:
            items = np.flatnonzero(split(self._inflation > _MAX_VARIANCE_INFLATION)[1].any(axis=1))
            cause = "they change the image in nearly the same way, or hardly at all"
            problems["degenerate"] = (
                f"The data cannot separate {_listed(names)}{self._for_items(items)}: {cause}, as their "
                "standard errors show. Freeze one of them, or give it a prior."
            )
        squares, expected, variance = self._pearson
        by_chance = expected + _MAX_CHI2_SIGMAS * variance**0.5 + 10
        poor = np.flatnonzero(squares > np.maximum(_MAX_REDUCED_CHI2 * expected, by_chance))
        if len(poor) or self.dispersion > _MAX_REDUCED_CHI2:
            problems["poor fit"] = (
                f"The residual is larger than photon noise{self._for_items(poor)}, with χ² "
                f"up to {self.chi2.max():.3g} per pixel. Check the model, the starting values, and that "
                "the data are photons or that `camera=` is right."
            )
        return problems

    def _for_items(self, items: np.ndarray) -> str:
        if len(items) in (0, self._parameters.items):
            return ""
        return f" for item{'s' * (len(items) > 1)} {_listed(map(str, items))}"

    @property
    def status(self) -> str:
        """One of "converged", "not converged", "degenerate" and "poor fit"."""
        return next(iter(self._diagnoses), "converged")

    @property
    def message(self) -> str:
        """The cause and remedy of the status, any strong correlations, and values on a bound."""
        sentences = list(self._diagnoses.values()) or ["The model explains the data."]
        if pairs := [f"{a} with {b} ({r:+.3f})" for (a, b), r in self.correlations.items()]:
            sentences.append(f"These are strongly correlated: {_listed(pairs)}.")
        is_on_bound = self._posterior.free & ~self._posterior.movable(self._last.point)
        if bounded := self._parameters.names(is_on_bound):
            sentences.append(f"A bound holds {_listed(bounded)}, so the errors are only a guide.")
        # Fitting local parameters biases the shared ones in proportion to 1 / photons per item.
        shared, local = self._parameters.split(self._posterior.free)
        bias = self._parameters.items / max(float(np.nansum(self.predict())), 1.0) ** 0.5
        if bias > 1 and shared.any() and local.any():
            sentences.append(
                "There are more items than photons in each, so the shared values may have a bias of "
                f"about {bias:.0f} standard error(s), which is not included in those errors."
            )
        if self.dispersion > 1.1:
            factor = self.dispersion**0.5
            sentences.append(f"The standard errors are widened {factor:.2g} times for the misfit.")
        return " ".join(sentences)

    def __repr__(self) -> str:
        errors = self.errors
        values = [f"{name} = {v:.4g} ± {errors[name]:.2g}" for name, v in self.values.items()]
        summary = f"{self.status}, {self._parameters.items} item(s), {len(self.history)} steps"
        return f"<Solution: {summary}{'; ' * bool(values)}{_listed(values)}>"


def _listed(names: Iterable[str]) -> str:
    """Join names as in "a, b and c". A long list is cut short, as in "a, b and 12 more"."""
    words = list(names)
    if len(words) > _MAX_LISTED_NAMES + 1:
        words[_MAX_LISTED_NAMES:] = [f"{len(words) - _MAX_LISTED_NAMES} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
