"""What `fit_model` returns."""

import functools
from collections.abc import Iterable

import numpy as np
from jaxtyping import PyTree

from ..numerics._sharding import fetch
from ._fisher import Covariance, rounding_error
from ._likelihood import Linearization
from ._posterior import Posterior
from ._solvers import Iterate

_DEGENERATE = 100.0
"""The factor by which a variance may grow because the other parameters are free too."""
_CORRELATED = 0.9
_POOR_CHI2 = 2.0
_BY_CHANCE = 6.0
"""In standard deviations of χ², which has a long tail."""
_MAX_LISTED = 6


class FitWarning(UserWarning):
    """A fit is poor, degenerate or not converged, or its input is in doubt or too little."""


class Solution:
    """The parameters that explain the data best, with their errors. Print it for a summary.

    Attributes:
        shared: The fitted shared parameters, in a pytree like the one that was given.
        local: The fitted parameters of each item, likewise.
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
        """The Fisher information that guided the last step, which may be rough or from a way back."""
        return self._last.linearization

    @functools.cached_property
    def linearization(self) -> Linearization:
        """The exact Fisher information at the optimum, which can guide another `fit_model`."""
        x, latest = self._last.point.x, self._last.linearization
        is_near = self._posterior.likelihood.is_large or np.array_equal(latest.x, x)
        return (
            latest
            if latest.is_exact and is_near
            else self._posterior.likelihood.linearize(x, exact=True)
        )

    def predict(self) -> np.ndarray:
        """The expected photons, shaped like the data."""
        images = np.concatenate(list(self._posterior.likelihood.expected(self._last.point.x)))
        return images[:, 0] if images.shape[1] == 1 else images

    @functools.cached_property
    def _pearson(self) -> np.ndarray:
        """For each item: its weighted squared residuals, their expectation, and their variance."""
        likelihood, sums = self._posterior.likelihood, []
        data, images = likelihood.data, likelihood.expected(self._last.point.x)
        for block, expected in zip(data.blocks, images, strict=True):
            arrays = (fetch(array, data.mesh) for array in block[:2])
            y, variance = (a[: len(expected), : data.frames].astype(float) for a in arrays)
            # The 1 keeps a single photon in a dark pixel from outweighing all the others.
            mean = np.where(np.isnan(y), np.nan, np.maximum(expected + variance, 0))
            terms = (y - mean) ** 2, mean, (2 * mean**2 + mean) / (mean + 1)
            sums.append(np.nansum(np.reshape(terms / (mean + 1), (3, len(y), -1)), axis=2))
        return np.concatenate(sums, axis=1)

    @property
    def chi2(self) -> np.ndarray:
        """Each item's mean squared residual over its variance; about 1 if only noise is left."""
        return self._pearson[0] / np.maximum(self._pearson[1], 1e-30)

    @property
    def dispersion(self) -> float:
        """The factor on all variances: `chi2` of all items if that is clearly above 1, or else 1."""
        squares, expected, variance = self._pearson.sum(axis=1)
        return float(squares / expected) if squares > expected + 4 * variance**0.5 else 1.0

    @functools.cached_property
    def _covariance(self) -> Covariance:
        return self._posterior.factorize(self.linearization.information).covariance()

    @functools.cached_property
    def _inflation(self) -> np.ndarray:
        """Each variance over that with all other parameters known; infinite if it has no bound."""
        curvature = self.linearization.information.diagonal + self._posterior.precision
        inflation = self._covariance.variances * curvature
        unbounded = (inflation > 0.01 / rounding_error()) | (
            self._posterior.free & (curvature <= 0)
        )
        return np.where(unbounded, np.inf, inflation)

    @functools.cached_property
    def _errors(self) -> np.ndarray:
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

    def _by_name(self, vector: np.ndarray) -> dict[str, float]:
        return dict(
            zip(self._parameters.labels, self._parameters.split(vector)[0].tolist(), strict=False)
        )

    @property
    def values(self) -> dict[str, float]:
        """Each shared number by name, such as "tilt[x]". A `Trainable`'s are in physical units."""
        return self._by_name(self._parameters.offset + self._parameters.unit * self._last.point.x)

    @property
    def errors(self) -> dict[str, float]:
        """The standard error of each of `values`."""
        return self._by_name(self._parameters.unit * self._errors)

    @property
    def covariance(self) -> np.ndarray:
        """That of `values`, in their order and units."""
        unit = self._parameters.split(self._parameters.unit)[0]
        matrix = self.dispersion * self._covariance.shared * np.outer(unit, unit)
        np.fill_diagonal(matrix, np.square(list(self.errors.values())))
        return matrix

    @property
    def local_covariance(self) -> np.ndarray:
        """For each item, that of its local numbers, in the order of `jax.tree.leaves(local)`."""
        matrices = self.dispersion * self._covariance.local
        index = self._parameters.local_layout.size
        matrices[:, range(index), range(index)] = self._parameters.split(self._errors)[1] ** 2
        return matrices

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """The pairs among `values` whose correlation is beyond ±0.9, the strongest first."""
        matrix, labels = _correlation(self._covariance.shared), self._parameters.labels
        pairs = sorted(
            np.argwhere(np.triu(abs(matrix) > _CORRELATED, 1)).tolist(),
            key=lambda p: -abs(matrix[*p]),
        )
        return {(labels[i], labels[j]): float(matrix[i, j]) for i, j in pairs}

    @property
    def degenerate(self) -> tuple[str, ...]:
        """The names of the parameters, shared or local, that the data cannot separate from others."""
        return tuple(self._parameters.names(self._inflation > _DEGENERATE))

    @functools.cached_property
    def _problems(self) -> dict[str, str]:
        """The cause and cure of each status that applies, the gravest first."""
        found, split = {}, self._parameters.split
        if not self.converged:
            items = np.flatnonzero(self._last.item_distances > 0.05)
            found["not converged"] = (
                f"The solver stopped short of the optimum{self._for(items)} after "
                f"{len(self.history)} steps. Start closer, add bounds or a prior, or raise max_steps."
            )
        if names := self.degenerate:
            items = np.flatnonzero(split(self._inflation > _DEGENERATE)[1].any(axis=1))
            cause = "they change the image in nearly the same way, or hardly at all"
            found["degenerate"] = (
                f"The data cannot separate {_listed(names)}{self._for(items)}: {cause}, as their "
                "errors show. Freeze one of them, or give it a prior."
            )
        squares, expected, variance = self._pearson
        poor = squares > np.maximum(
            _POOR_CHI2 * expected, expected + _BY_CHANCE * variance**0.5 + 10
        )
        if poor.any() or self.dispersion > _POOR_CHI2:
            found["poor fit"] = (
                f"The residual is larger than photon noise{self._for(np.flatnonzero(poor))}, with χ² "
                f"up to {self.chi2.max():.3g} a pixel. Check the model, the starting values, and that "
                "the data are photons or that camera= is right."
            )
        return found

    def _for(self, items: np.ndarray) -> str:
        if len(items) in (0, self._parameters.items):
            return ""
        return f" for item{'s' * (len(items) > 1)} {_listed(map(str, items))}"

    @property
    def status(self) -> str:
        """One of "converged", "not converged", "degenerate" and "poor fit"."""
        return next(iter(self._problems), "converged")

    @property
    def message(self) -> str:
        """The cause and cure of the status, any strong correlations, and values that lie on a bound."""
        sentences = list(self._problems.values()) or ["The model explains the data."]
        if pairs := [f"{a} with {b} ({r:+.3f})" for (a, b), r in self.correlations.items()]:
            sentences.append(f"These are strongly correlated: {_listed(pairs)}.")
        if bounded := self._parameters.names(
            self._posterior.free & ~self._posterior.movable(self._last.point)
        ):
            sentences.append(f"A bound holds {_listed(bounded)}, so the errors are only a guide.")
        # Fitting each item's own parameters biases the shared ones by the inverse of its photons.
        shared, local = self._parameters.split(self._posterior.free)
        bias = self._parameters.items / max(float(np.nansum(self.predict())), 1.0) ** 0.5
        if bias > 1 and shared.any() and local.any():
            sentences.append(
                "There are more items than photons in each, so the shared values may have a bias of "
                f"about {bias:.0f} standard error(s), which their errors do not include."
            )
        if self.dispersion > 1.1:
            sentences.append(
                f"The errors are widened {self.dispersion**0.5:.2g} times for the misfit."
            )
        return " ".join(sentences)

    def __repr__(self) -> str:
        errors = self.errors
        values = [
            f"{name} = {value:.4g} ± {errors[name]:.2g}" for name, value in self.values.items()
        ]
        summary = f"{self.status}, {self._parameters.items} item(s), {len(self.history)} steps"
        return f"<Solution: {summary}{'; ' * bool(values)}{_listed(values)}>"


def _correlation(covariance: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(np.diag(covariance))
    return covariance / np.maximum(np.outer(deviations, deviations), 1e-300)


def _listed(names: Iterable[str]) -> str:
    """ "a, b and c", or the first few "and 12 more"."""
    words = list(names)
    if len(words) > _MAX_LISTED + 1:
        words[_MAX_LISTED:] = [f"{len(words) - _MAX_LISTED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
