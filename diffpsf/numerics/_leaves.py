"""Access to the leaves and nodes of a pytree by dotted path, such as "detection.microscope.na"."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
from jaxtyping import Array, ArrayLike

T = TypeVar("T")
Node = TypeVar("Node")


def _dotted_path(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: object) -> dict[str, Array]:
    """Return the leaves by dotted path, in the order of `jax.tree.leaves`. NumPy leaves stay NumPy."""
    return {_dotted_path(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def replace_leaves(tree: T, changes: Mapping[str, ArrayLike]) -> T:
    """Return the tree with the named leaves replaced. No constructor runs, so nothing is checked."""
    return jax.tree.map_with_path(lambda path, leaf: changes.get(_dotted_path(path), leaf), tree)


def _stop_at(node_type: type, root: object) -> Callable[[object], bool]:
    """Return an `is_leaf` predicate that stops at each node of this type, except the root."""
    return lambda node: node is not root and isinstance(node, node_type)


def child_nodes(tree: object, node_type: type[Node]) -> list[Node]:
    """Return the outermost nodes of this type below the tree's root."""
    nodes = jax.tree.leaves(tree, _stop_at(node_type, tree))
    return [node for node in nodes if isinstance(node, node_type)]


def named_nodes(tree: object, node_type: type[Node]) -> dict[str, Node]:
    """Return all nodes of this type by path prefix, such as "detection.". The root's prefix is ""."""
    found = {"": tree} if isinstance(tree, node_type) else {}
    for path, node in jax.tree.leaves_with_path(tree, _stop_at(node_type, tree)):
        if isinstance(node, node_type):
            for prefix, inner in named_nodes(node, node_type).items():
                found[f"{_dotted_path(path)}.{prefix}"] = inner
    return found


def map_nodes(function: Callable[[Node], object], tree: T, node_type: type[Node]) -> T:
    """Return the tree with `function` applied to the outermost nodes of this type below its root."""
    nodes, structure = jax.tree.flatten(tree, _stop_at(node_type, tree))
    mapped = [function(node) if isinstance(node, node_type) else node for node in nodes]
    return jax.tree.unflatten(structure, mapped)
