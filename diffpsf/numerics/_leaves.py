"""The leaves of a pytree by name, such as "detection.microscope.na"."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax

from .._types import Tree
from ._arrays import AnyArray

T = TypeVar("T")


def _dotted(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: Tree) -> dict[str, AnyArray]:
    """In the order of `jax.tree.leaves`."""
    return {_dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(tree: T, changes: Mapping[str, AnyArray]) -> T:
    """The tree with the named leaves exchanged. No constructor runs, so nothing is checked."""
    return jax.tree.map_with_path(lambda path, leaf: changes.get(_dotted(path), leaf), tree)


def parts_of(tree: Tree, kind: type[T]) -> list[T]:
    """The outermost nodes of a kind below the tree's root."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree and isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def named_parts(tree: Tree, kind: type[T]) -> dict[str, T]:
    """All nodes of a kind, the root too, by the start that the names of their leaves share."""
    found = {"": tree} if isinstance(tree, kind) else {}
    inner = jax.tree.leaves_with_path(
        tree, lambda node: node is not tree and isinstance(node, kind)
    )
    for path, node in inner:
        if isinstance(node, kind):
            found |= {
                f"{_dotted(path)}.{name}": part for name, part in named_parts(node, kind).items()
            }
    return found


def map_parts(function: Callable[[T], Tree], tree: Tree, kind: type[T]) -> Tree:
    """The tree with `function` applied to each of `parts_of`."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: node is not tree and isinstance(node, kind),
    )
