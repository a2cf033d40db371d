"""The Poisson deviance, which is the loss of both fitting and deconvolution."""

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
