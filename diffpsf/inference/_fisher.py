"""The Fisher information of shared and local parameters, and solving with it by a Schur complement.

The data are items, such as beads. Shared parameters affect all items, and local ones only their own, so
the matrix has the shape of an arrow. Every operation here takes a time linear in the number of items.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

Vector = Float[np.ndarray, " parameter"]  # the shared parameters, and then each item's local ones


class FisherBlocks(NamedTuple):  # the blocks of the Fisher matrix that are not zero
    shared: Float[np.ndarray, "shared shared"]
    cross: Float[np.ndarray, "item local shared"]  # between local and shared parameters
    local: Float[np.ndarray, "item local local"]

    @property
    def diagonal(self) -> Vector:
        return np.append(np.diag(self.shared), np.diagonal(self.local, axis1=1, axis2=2))


def rounding_error() -> float:
    """Return the relative precision with which the device computes the information."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


class Cholesky:
    """The factor C of `information + diag(precision) = C Cᵀ`, among the parameters that are `free`.

    `precision` is that of the prior. Frozen parameters get no step and no variance.
    """

    def __init__(
        self, information: FisherBlocks, precision: Vector, free: Bool[np.ndarray, " parameter"]
    ) -> None:
        items, n_local, n_shared = information.cross.shape
        diagonal = information.diagonal + precision
        free = free & (diagonal > 0)
        # The matrix is scaled to a unit diagonal, since the parameters' units differ by many orders.
        self._scale = np.where(free, 1 / np.sqrt(np.where(free, diagonal, 1)), 0)
        self._n_shared, self._local_shape = n_shared, (items, n_local)
        shared_scale, local_scale = self._split(self._scale)
        shared = information.shared * np.outer(shared_scale, shared_scale)
        cross = information.cross * local_scale[..., None] * shared_scale
        local = information.local * local_scale[:, :, None] * local_scale[:, None]
        # Rounding can leave a degenerate direction slightly negative.
        for ridge in np.geomspace(rounding_error(), 0.1, 7):
            np.fill_diagonal(shared, 1 + ridge)
            local[:, np.arange(n_local), np.arange(n_local)] = 1 + ridge
            try:
                self._local_inverse = np.linalg.inv(np.linalg.cholesky(local))
                self._cross = (self._local_inverse @ cross).reshape(items * n_local, n_shared)
                self._shared = np.linalg.cholesky(shared - self._cross.T @ self._cross)
                return
            except np.linalg.LinAlgError:
                continue
        raise FloatingPointError("The Fisher information is not positive definite.")

    def _split(self, vector: Vector) -> tuple[np.ndarray, np.ndarray]:
        return vector[: self._n_shared], vector[self._n_shared :].reshape(self._local_shape)

    def _solve_shared(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not self._n_shared:
            return right
        options = {"lower": True, "trans": int(transposed), "check_finite": False}
        return linalg.solve_triangular(self._shared, right, **options)

    def whiten(self, gradient: Vector) -> Vector:
        """Return C⁻¹ g, the step from the optimum to a point with this gradient, in standard errors."""
        shared, local = self._split(gradient * self._scale)
        local = np.einsum("ijk,ik->ij", self._local_inverse, local).ravel()
        return np.append(self._solve_shared(shared - local @ self._cross), local)

    def unwhiten(self, step: Vector) -> Vector:
        """Return C⁻ᵀ u, which converts a step in standard errors to a change of the parameters."""
        shared = self._solve_shared(step[: self._n_shared], transposed=True)
        local = (step[self._n_shared :] - self._cross @ shared).reshape(self._local_shape)
        return np.append(shared, np.einsum("ikj,ik->ij", self._local_inverse, local)) * self._scale

    def solve(self, gradient: Vector) -> Vector:
        return self.unwhiten(self.whiten(gradient))

    def distances(self, gradient: Vector) -> tuple[float, Float[np.ndarray, " item"]]:
        """Return the squared distance to the optimum in standard errors: shared, and for each item."""
        shared, local = self._split(self.whiten(gradient))
        return float(shared @ shared), np.sum(local**2, axis=1)

    def covariance(self) -> "Covariance":
        shared_scale, local_scale = self._split(self._scale)
        root = self._solve_shared(np.eye(self._n_shared), transposed=True)
        local = self._local_inverse.swapaxes(1, 2) * local_scale[..., None]
        local_root = -local @ (self._cross @ root).reshape(*self._local_shape, self._n_shared)
        return Covariance(root * shared_scale[:, None], local_root, local @ local.swapaxes(1, 2))


class Covariance(NamedTuple):
    """The matrix R Rᵀ + block_diag(0, *conditional), where R stacks `shared_root` on `local_root`."""

    shared_root: Float[np.ndarray, "shared shared"]
    local_root: Float[np.ndarray, "item local shared"]
    conditional: Float[np.ndarray, "item local local"]  # for known shared parameters

    @property
    def shared(self) -> Float[np.ndarray, "shared shared"]:
        return self.shared_root @ self.shared_root.T

    @property
    def local(self) -> Float[np.ndarray, "item local local"]:
        return self.conditional + self.local_root @ self.local_root.swapaxes(1, 2)

    @property
    def variances(self) -> Vector:
        local = np.diagonal(self.local, axis1=1, axis2=2)
        return np.append(np.sum(self.shared_root**2, axis=1), local)

    def dense(self) -> Float[np.ndarray, "parameter parameter"]:
        """Return the whole matrix, whose size grows with the square of the number of items."""
        root, count = np.vstack([self.shared_root, *self.local_root]), len(self.shared_root)
        matrix = root @ root.T
        matrix[count:, count:] += linalg.block_diag(*self.conditional)
        return matrix
