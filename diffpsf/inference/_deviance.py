"""The Poisson deviance, which is the loss of both fitting and deconvolution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float


def half_poisson_deviance(
    observed: Float[Array, "*#pixels"], expected: Float[Array, "*#pixels"]
) -> Float[Array, "*pixels"]:
    """Return `expected - observed + observed * log(observed / expected)` for positive photon counts.

    This is the negative log likelihood minus its value at a perfect fit. Unlike the likelihood, the
    deviance is small enough for float32 to resolve its changes.
    """
    # Near a perfect fit, the rounding error of the ratio cancels between the two terms that use it.
    ratio = expected / observed
    return observed * (ratio - 1 - jnp.log(ratio))


class PoissonTerms(NamedTuple):
    loss: Array  # Half the deviance of each pixel.
    derivative: Array  # The derivative of that loss by the pixel's mean.
    weight: Array  # The Fisher information about the mean, which is one over the variance.


def poisson_terms(expected: Array, shifted_photons: Array, read_variance: Array) -> PoissonTerms:
    """Return the terms for `shifted_photons`, the data plus `read_variance`. A NaN pixel's are 0."""
    usable, variance = ~jnp.isnan(shifted_photons), read_variance.astype(expected.dtype)
    min_variance = jnp.minimum(variance, 0.1)
    observed = jnp.where(shifted_photons > min_variance / 100, shifted_photons, min_variance / 100)
    mean = expected + variance
    # Below a floor the loss continues as a straight line, so descent can push a negative mean back up.
    floored = jnp.maximum(mean, min_variance / 5)
    derivative = 1 - observed / floored
    derivative = jnp.where(mean < floored, jnp.minimum(derivative, 0), derivative)
    loss = half_poisson_deviance(observed, floored) + (mean - floored) * derivative
    terms = loss, derivative, 1 / jnp.maximum(mean, min_variance)
    return PoissonTerms(*(jnp.where(usable, term, 0) for term in terms))
