"""Packing the user's pytrees of parameters into one vector, and naming each entry.

The data are items, such as beads. `shared` holds the parameters that all items have in common, and
`local` those of which each item has its own. Either may contain a `Trainable`, a PSF model whose leaves
are its free values. By default those are scaled: each starts at 0, and has a unit of its own.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree, Shaped

from ..parameters._trainable import Trainable
from ._fisher import Vector


class TreeStructure(Protocol):  # JAX's `PyTreeDef`, which type checkers cannot use.
    def unflatten(self, leaves: Iterable[object], /) -> PyTree: ...


@dataclasses.dataclass(frozen=True)
class TreeLayout:
    """Where the leaves of a pytree lie in a vector. It holds no parameter, so it can be static."""

    structure: TreeStructure
    shapes: tuple[tuple[int, ...] | None, ...]  # For one item. A leaf that is not fitted has None.
    other_leaves: tuple[Hashable, ...]  # The leaves that are not fitted.

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    def unpack(self, vector: Array | np.ndarray) -> PyTree:
        """Split the vector's last axis into the pytree. Any other axes come first in each leaf."""
        leaves, others, end = [], iter(self.other_leaves), 0
        for shape in self.shapes:
            if shape is None:
                leaves.append(next(others))
            else:
                start, end = end, end + math.prod(shape)
                leaves.append(vector[..., start:end].reshape((*vector.shape[:-1], *shape)))
        return self.structure.unflatten(leaves)


def _pack(argument: str, tree: PyTree, items: tuple[int, ...]) -> tuple[TreeLayout, np.ndarray]:
    """Return the layout and the float64 values of a pytree whose leaves start with the shape `items`."""
    shapes, others, columns = [], [], [np.zeros((*items, 0))]
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not _is_parameter(leaf):
            shapes.append(None)
            others.append(leaf)
            continue
        name, value = argument + jax.tree_util.keystr(path), np.asarray(leaf)
        if value.dtype.kind not in "fiu":
            raise ValueError(
                f"{name} is {value.dtype}, but parameters must be real numbers. Split a complex one "
                "into its real and imaginary parts, and give what is not fitted as `constants=`."
            )
        if value.shape[: len(items)] != items:
            raise ValueError(
                f"{name} has shape {value.shape}, but data has {items[0]} items. Give an array with "
                f"one entry for each item along its first axis, such as np.full({items[0]}, 1.0)."
            )
        if not np.isfinite(value).all():
            where = f" for item {np.argwhere(~np.isfinite(value))[0, 0]}" if items else ""
            raise ValueError(f"{name} is NaN or infinite{where}. Give it a finite starting value.")
        shapes.append(value.shape[len(items) :])
        columns.append(value.reshape((*items, math.prod(shapes[-1]))))
    layout = TreeLayout(jax.tree.structure(tree), tuple(shapes), tuple(others))
    return layout, np.concatenate(columns, axis=-1, dtype=float)


def _is_parameter(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)


class _NamedLeaf(NamedTuple):
    """A leaf stands for `offset + unit * leaf`. Only a `Trainable` PSF model has offsets and units."""

    name: str
    labels: np.ndarray  # A name for each entry of the leaf, such as "tilt[x]".
    offset: ArrayLike = 0.0
    unit: ArrayLike = 1.0
    is_scaled: bool = False  # True in a `Trainable(scaled=True)`; else offset is 0 and unit is 1.


def _named_leaves(argument: str, tree: PyTree, item_axes: int) -> Iterator[_NamedLeaf]:
    for path, node in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Trainable)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if isinstance(node, Trainable):
            prefix = f"{name}." if name else ""
            for key, (labels, offset, unit, is_scaled) in sorted(node._physical_values().items()):
                labels = np.asarray(prefix + labels, object)
                yield _NamedLeaf(prefix + key, labels, offset, unit, is_scaled)
        elif _is_parameter(node):
            name, shape = name or argument, np.shape(node)[item_axes:]
            indices = (f"[{','.join(map(str, i))}]" if i else "" for i in np.ndindex(shape))
            yield _NamedLeaf(name, np.array([name + i for i in indices], object).reshape(shape))


class Parameters:
    """All parameters of a fit as one vector: the shared ones, and then each item's local ones."""

    def __init__(self, shared: PyTree, local: PyTree, items: int) -> None:
        # A Python integer is a starting value, unless it is a module's setting, such as a size.
        shared, local = jax.tree.map(
            lambda node: float(node) if type(node) is int else node,
            (shared, local),
            is_leaf=lambda node: isinstance(node, eqx.Module),
        )
        self.items, self._originals = items, (shared, local)
        self.shared_layout, shared_values = _pack("shared", shared, ())
        self.local_layout, local_values = _pack("local", local, (items,))
        self.start = np.append(shared_values, local_values)
        self.offset, self.unit = np.zeros_like(self.start), np.ones_like(self.start)
        self.is_scaled = np.zeros(len(self.start), bool)
        self.labels: list[str] = []
        """The names of the shared entries, and then of one item's local entries, such as "tilt[x]"."""
        self.leaf_indices: dict[str, np.ndarray] = {}
        """The indices of each leaf in the vector, by a name such as "local.photons"."""
        indices = self.split(np.arange(len(self.start)))
        for argument, tree, index in (("shared", shared, indices[0]), ("local", local, indices[1])):
            end = 0
            for leaf in _named_leaves(argument, tree, index.ndim - 1):
                start, end = end, end + leaf.labels.size
                entries = index[..., start:end].reshape(index.shape[:-1] + leaf.labels.shape)
                self.leaf_indices[f"{argument}.{leaf.name}"] = entries
                self.offset[entries], self.unit[entries] = leaf.offset, leaf.unit
                self.is_scaled[entries] = leaf.is_scaled
                self.labels += leaf.labels.ravel().tolist()

    def split(self, vector: Shaped[np.ndarray, " parameter"]) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the shared entries, and of the local ones with a row for each item."""
        count = self.shared_layout.size
        return vector[:count], vector[count:].reshape(self.items, self.local_layout.size)

    def unpack(self, vector: Vector) -> tuple[PyTree, PyTree]:
        """Return the pytrees `shared` and `local`, with JAX arrays wherever the user gave those."""

        def like(original: object, leaf: np.ndarray) -> np.ndarray | Array:
            if isinstance(original, jax.Array):
                return jax.device_put(leaf.astype(jax.dtypes.canonicalize_dtype(float)))
            return leaf

        shared, local = self.split(vector)
        trees = self.shared_layout.unpack(shared), self.local_layout.unpack(local)
        return jax.tree.map(like, self._originals, trees)

    def names(self, flags: Bool[np.ndarray, " parameter"]) -> list[str]:
        """Return the labels of the flagged entries. A local entry counts if any item flags it."""
        shared, local = self.split(flags)
        return np.compress(np.append(shared, local.any(axis=0)), self.labels).tolist()

    def by_name(self, argument: str, values: Mapping[str, ArrayLike], default: float) -> np.ndarray:
        """Return a vector with `values` for leaves ("tilt") or entries ("tilt[x]"), else `default`."""
        vector = np.full(len(self.start), default)
        for name, value in values.items():
            entries = self._find(argument, name)
            try:
                vector[entries] = np.broadcast_to(value, entries.shape)
            except (ValueError, TypeError):
                wanted = f"numbers, or arrays of the shape {entries.shape}"
                raise ValueError(f"{argument}[{name!r}] must hold {wanted}.") from None
        return vector

    def _find(self, argument: str, name: str) -> np.ndarray:
        if name in self.leaf_indices:
            return self.leaf_indices[name]
        shared, local = self.split(np.arange(len(self.start)))
        labelled = zip(self.labels, [*shared, *local.T], strict=True)
        found = [i for key, i in self.leaf_indices.items() if key.partition(".")[2] == name]
        found = found or [np.asarray(entries) for label, entries in labelled if label == name]
        if len(found) != 1:
            cause = "is both shared and local" if found else "is no parameter"
            names = ", ".join(self.leaf_indices)
            raise ValueError(f"{argument} names {name!r}, which {cause}. Choose from {names}.")
        return found[0]
