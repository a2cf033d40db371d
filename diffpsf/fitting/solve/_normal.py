"""The normal equations of the data, without the prior's.

No bead's own unknowns bear on another's, so most of the matrix is zero, and is not kept.
"""

from typing import NamedTuple

import numpy as np


class Normal(NamedTuple):
    """The unknowns that beads share come first, and then each bead's own."""

    shared: np.ndarray
    """The information between every unknown and the shared ones."""
    own: np.ndarray
    """For each bead, that among its own unknowns."""
    gradient: np.ndarray

    @classmethod
    def zeros(cls, unknowns: int, beads: int, each: int) -> "Normal":
        shared = np.zeros((unknowns, unknowns - beads * each))
        return cls(shared, np.zeros((beads, each, each)), np.zeros(unknowns))

    def add(self, columns: np.ndarray, products: np.ndarray) -> None:
        """One bead's products among these unknowns. The residual's come last."""
        count, information = self.shared.shape[1], products[:-1, :-1]
        common, mine = columns < count, columns >= count
        beads, places = np.divmod(columns[mine] - count, self.own.shape[1])
        self.shared[np.ix_(columns, columns[common])] += information[:, common]
        self.own[beads[0]][np.ix_(places, places)] += information[np.ix_(mine, mine)]
        self.gradient[columns] += products[-1, :-1]

    @property
    def information(self) -> np.ndarray:
        """The whole matrix."""
        (size, count), each = self.shared.shape, self.own.shape[1]
        whole = np.zeros((size, size))
        whole[:count], whole[:, :count] = self.shared.T, self.shared
        for first, block in zip(range(count, size, each), self.own, strict=True):
            whole[first : first + each, first : first + each] = block
        return whole
