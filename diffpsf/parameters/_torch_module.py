"""A `Trainable` inside PyTorch's autograd. Arrays cross by DLPack."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array

from .._types import Foreign, Tree
from ..methods._model import Model
from ._trainable import Trainable


class _Call(NamedTuple):
    """All about a call but its arrays, which are the free values and then the arguments."""

    structure: Tree
    options: tuple[tuple[str, Any], ...]
    names: tuple[str, ...]
    """Of the last arrays, which were given by keyword."""
    batches: tuple[tuple[int | None, ...], ...] = ()
    """For each level of batching, from the innermost, each array's axis."""

    def __call__(self, *arrays: Array) -> Array:
        if self.batches:
            return jax.vmap(self._replace(batches=self.batches[:-1]), self.batches[-1])(*arrays)
        count, named = self.structure.num_leaves, len(arrays) - len(self.names)
        keywords = dict(zip(self.names, arrays[named:], strict=True)) | dict(self.options)
        return self.structure.unflatten(arrays[:count])(*arrays[count:named], **keywords)

    def batched(self, axes: tuple[int | None, ...]) -> "_Call":
        return self._replace(batches=(*self.batches, axes))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _linearised(call: _Call, wanted: tuple[bool, ...], *arrays: Array) -> tuple[Array, Tree]:
    """The result, and the map from its gradient to those of the `wanted` arrays."""
    moving, still = eqx.partition(arrays, wanted)
    return jax.vjp(lambda moving: call(*eqx.combine(moving, still)), moving)


@jax.jit
def _pulled_back(pullback: Tree, gradient: Array) -> tuple:
    return pullback(gradient)[0]


def _to_jax(tensor: torch.Tensor) -> Array:
    """A copy, since JAX may still be reading when PyTorch changes the tensor in place."""
    dtype = torch.float64 if jnp.result_type(float) == np.float64 else torch.float32
    copy = tensor.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
    return jax.dlpack.from_dlpack(copy)


def _to_torch(array: Array, like: torch.Tensor) -> torch.Tensor:
    return torch.from_dlpack(array).to(like.device, like.dtype)


class _Held:
    """What the backward pass needs. It is no tuple, so that PyTorch passes it on untouched."""

    def __init__(self, call: _Call, wanted: tuple[bool, ...]) -> None:
        self.call, self.wanted, self.pullback = call, wanted, None


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(held: _Held, *tensors: torch.Tensor) -> torch.Tensor:
        result, held.pullback = _linearised(held.call, held.wanted, *map(_to_jax, tensors))
        return _to_torch(result, tensors[0])

    @staticmethod
    def setup_context(ctx: Foreign, inputs: tuple, output: torch.Tensor) -> None:
        ctx.held, ctx.likes = inputs[0], [tensor.new_empty(0) for tensor in inputs[1:]]

    @staticmethod
    def backward(ctx: Foreign, *gradients: torch.Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "as_torch gives first derivatives by backward() only. For higher ones, or in "
                "torch.func's place, use JAX on the Trainable."
            )
        found = _pulled_back(ctx.held.pullback, _to_jax(gradients[0]))
        pairs = zip(found, ctx.likes, strict=True)
        return None, *(None if one is None else _to_torch(one, like) for one, like in pairs)

    @staticmethod
    def vmap(info: Foreign, in_dims: tuple, *args: Foreign) -> tuple[torch.Tensor, int]:
        return _apply(args[0].call.batched(tuple(in_dims[1:])), args[1:]), 0


def _apply(call: _Call, tensors: Foreign) -> Foreign:
    wanted = tuple(tensor.requires_grad and torch.is_grad_enabled() for tensor in tensors)
    return _Function.apply(_Held(call, wanted), *tensors)


class TorchModel(torch.nn.Module):
    """What `as_torch` returns. `values` holds the parameters, with "_" for any "." in a name."""

    def __init__(self, trainable: Trainable) -> None:
        super().__init__()
        self._start = trainable
        self.values = torch.nn.ParameterDict(
            [
                (name.replace(".", "_"), torch.nn.Parameter(torch.tensor(np.asarray(value))))
                for name, value in sorted(trainable.values.items())
            ]
        )

    def forward(self, *arguments: Any, **keywords: Any) -> torch.Tensor:
        if "position" in keywords and not arguments:
            arguments = (keywords.pop("position"),)
        values = list(self.values.values())
        named = {
            k: v for k, v in keywords.items() if isinstance(v, torch.Tensor | np.ndarray | list)
        }
        options = tuple((k, v) for k, v in keywords.items() if k not in named)
        given = [
            _as_tensor(one, values[0]) for one in (*arguments, *named.values()) if one is not None
        ]
        call = _Call(jax.tree.structure(self._start), options, tuple(named))
        if given and isinstance(self._start._start.tree, Model):
            for _ in range(given[0].ndim - 1):
                call = call.batched((None,) * len(values) + (0,) * len(given))
        return _apply(call, [*values, *given])

    @property
    def trainable(self) -> Trainable:
        """The `Trainable` at the present values."""
        return jax.tree.structure(self._start).unflatten(map(_to_jax, self.values.values()))

    @property
    def model(self) -> Any:
        """The ordinary model at the present values."""
        return self.trainable.model

    def get_extra_state(self) -> torch.Tensor:
        return torch.tensor(self._start._meaning())

    def set_extra_state(self, state: Foreign) -> None:
        saved, own = state.double().cpu().numpy(), self._start._meaning()
        if saved.shape != own.shape or not np.allclose(saved, own, rtol=1e-4, atol=1e-7):
            raise ValueError(
                "The saved values are steps from another start, or in other units, and would mean "
                "other optics here. Load them into a module that was made from the same model."
            )


def _as_tensor(value: Any, like: torch.Tensor) -> torch.Tensor:
    if isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        return torch.stack([_as_tensor(one, like) for one in value])
    tensor = value if isinstance(value, torch.Tensor) else torch.tensor(np.asarray(value))
    return tensor.to(like.device, like.dtype)
