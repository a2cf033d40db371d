"""All that a fit does not know, by name. The same tree holds values, priors, labels or places."""

from typing import NamedTuple

import jax
import numpy as np

from ..._types import Tree
from ...numerics._arrays import AnyArray


class Lens(NamedTuple):
    """What shapes the PSF. Here and below, an array is empty if its term is not fitted."""

    free: tuple[AnyArray, ...]
    """The values of a `Selection` of the optics."""
    blur: AnyArray
    """A Gaussian's axial and lateral variance, in µm²."""


class StackTerms(NamedTuple):
    drift: AnyArray
    """Along y and x, per µm of the scan."""
    bleaching: AnyArray
    flicker: AnyArray


class BeadTerms(NamedTuple):
    position: AnyArray
    log_photons: AnyArray
    background: AnyArray
    glow: AnyArray
    """The background's trend and curvature through the scan, and its slopes along y and x."""


class Unknowns(NamedTuple):
    lens: Lens
    field: AnyArray
    """(term, mode): how the Zernike coefficients vary with each of the `field_terms`."""
    z_scale: AnyArray
    """The true z step over the stated one. This and the next two are always there, if only held."""
    zoom: AnyArray
    """The true pixel over the stated one."""
    sectioning: AnyArray
    """The factors on `sectioning_terms`."""
    stacks: tuple[StackTerms, ...]
    beads: tuple[BeadTerms, ...]

    def with_beads(self, kept: list[int]) -> "Unknowns":
        return self._replace(beads=tuple(self.beads[i] for i in kept))


class Prior(NamedTuple):
    """Independent Gaussians, which settle what the data leave open."""

    mean: Unknowns
    width: Unknowns


def packed(tree: Tree) -> np.ndarray:
    """All numbers in one vector, for linear algebra."""
    return np.concatenate([np.zeros(0, int), *map(np.ravel, jax.tree.leaves(tree))])


def places(tree: Tree) -> Tree:
    """The same tree, holding the place of each number in `packed`."""
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    return structure.unflatten(
        np.arange(end - np.size(leaf), end).reshape(np.shape(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    )


def unpacked(vector: AnyArray, at: Tree) -> Tree:
    """The reverse of `packed`, given the `places`."""
    return jax.tree.map(lambda place: vector[place], at)


def field_exponents(order: int) -> list[tuple[int, int]]:
    """The powers of y and x in a polynomial across the field, without the constant."""
    return [(i, total - i) for total in range(1, order + 1) for i in range(total + 1)]


def field_terms(order: int, position: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Those monomials at (y, x), in coordinates that run from −1 to 1 over the image."""
    y, x = 2 * np.asarray(position) / extent - 1
    return np.array([y**i * x**j for i, j in field_exponents(order)])
