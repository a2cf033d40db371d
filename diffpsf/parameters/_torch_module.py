"""A PyTorch module around a `Trainable`, a callable pytree whose leaves are a model's free `values`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array

from ..methods._model import Model, Sampled
from ._trainable import Trainable

BatchAxes = tuple[int | None, ...]
Pullback = Callable[[Array], tuple[tuple[Array | None, ...]]]


class _StaticCall(NamedTuple):
    """The hashable part of a call to a `Trainable`. Its inputs are the free values, then arguments."""

    structure: jax.tree_util.PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    static_keywords: tuple[tuple[str, object], ...]
    array_keywords: tuple[str, ...]  # The keywords under which the last arrays are passed.
    batch_axes: tuple[BatchAxes, ...] = ()  # The `in_axes` of each `vmap`, the innermost first.

    def __call__(self, *arrays: Array) -> Array:
        if axes := self.batch_axes:
            return jax.vmap(self._replace(batch_axes=axes[:-1]), axes[-1])(*arrays)
        start, stop = self.structure.num_leaves, len(arrays) - len(self.array_keywords)
        keywords = dict(zip(self.array_keywords, arrays[stop:], strict=True))
        trainable = self.structure.unflatten(arrays[:start])
        return trainable(*arrays[start:stop], **keywords, **dict(self.static_keywords))

    def batched(self, axes: BatchAxes) -> "_StaticCall":
        return self._replace(batch_axes=(*self.batch_axes, axes))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _vjp(call: _StaticCall, needs_grad: tuple[bool, ...], *arrays: Array) -> tuple[Array, Pullback]:
    variables, constants = eqx.partition(arrays, needs_grad)
    return jax.vjp(lambda variables: call(*eqx.combine(variables, constants)), variables)


@jax.jit
def _apply_pullback(pullback: Pullback, gradient: Array) -> tuple[Array | None, ...]:
    return pullback(gradient)[0]


def _to_jax(tensor: torch.Tensor) -> Array:
    """Copy the tensor, because JAX may still be reading when PyTorch changes the original in place."""
    dtype = torch.float64 if jnp.result_type(float) == np.float64 else torch.float32
    copy = tensor.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
    return jax.dlpack.from_dlpack(copy)


def _to_torch(array: Array, like: torch.Tensor) -> torch.Tensor:
    return torch.from_dlpack(array).to(like.device, like.dtype)


class _CallState:
    """What the backward pass needs. This is not a tuple, so PyTorch passes it on untouched."""

    def __init__(self, call: _StaticCall, needs_grad: tuple[bool, ...]) -> None:
        self.call, self.needs_grad, self.pullback = call, needs_grad, None


class _Context(Protocol):
    state: _CallState
    templates: list[torch.Tensor]  # An empty tensor with the device and dtype of each input.


class _JaxFunction(torch.autograd.Function):
    @staticmethod
    def forward(state: _CallState, *tensors: torch.Tensor) -> torch.Tensor:
        result, state.pullback = _vjp(state.call, state.needs_grad, *map(_to_jax, tensors))
        return _to_torch(result, tensors[0])

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        ctx.state, ctx.templates = inputs[0], [tensor.new_empty(0) for tensor in inputs[1:]]

    @staticmethod
    def backward(ctx: _Context, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "as_torch gives first derivatives by backward() only. For higher derivatives, or "
                "instead of torch.func, use JAX on the Trainable."
            )
        by_input = _apply_pullback(ctx.state.pullback, _to_jax(gradients[0]))
        pairs = zip(by_input, ctx.templates, strict=True)
        return None, *(None if grad is None else _to_torch(grad, like) for grad, like in pairs)

    @staticmethod
    def vmap(info: object, in_dims: BatchAxes, *args: Any) -> tuple[torch.Tensor, int]:
        state, tensors = args[0], args[1:]
        return _apply(state.call.batched(tuple(in_dims[1:])), tensors), 0


def _apply(call: _StaticCall, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    needs_grad = tuple(tensor.requires_grad and torch.is_grad_enabled() for tensor in tensors)
    return _JaxFunction.apply(_CallState(call, needs_grad), *tensors)


class TorchModel(torch.nn.Module):
    """The module that `as_torch` returns. `values` holds the parameters, with "_" for "." in names."""

    def __init__(self, trainable: Trainable) -> None:
        super().__init__()
        self._initial = trainable
        self.values = torch.nn.ParameterDict()
        for name, value in sorted(trainable.values.items()):
            tensor = torch.tensor(np.asarray(value))
            self.values[name.replace(".", "_")] = torch.nn.Parameter(tensor)

    def forward(self, *arguments: object, **keywords: object) -> torch.Tensor:
        if "position" in keywords and not arguments:
            arguments = (keywords.pop("position"),)
        values, array_types = list(self.values.values()), torch.Tensor | np.ndarray | list
        arrays = {k: v for k, v in keywords.items() if isinstance(v, array_types)}
        static = tuple((k, v) for k, v in keywords.items() if k not in arrays)
        inputs = [_as_tensor(a, values[0]) for a in (*arguments, *arrays.values()) if a is not None]
        call = _StaticCall(jax.tree.structure(self._initial), static, tuple(arrays))
        # `_initial_model.tree` is the model from which the `Trainable` was made.
        wraps_psf_model = isinstance(self._initial._initial_model.tree, Model)
        if inputs and wraps_psf_model:  # A PSF takes one position, so leading axes are batched.
            for _ in range(inputs[0].ndim - 1):
                call = call.batched((None,) * len(values) + (0,) * len(inputs))
        return _apply(call, [*values, *inputs])

    @property
    def trainable(self) -> Trainable:
        """The `Trainable` at the current values."""
        return jax.tree.structure(self._initial).unflatten(map(_to_jax, self.values.values()))

    @property
    def model(self) -> Sampled:
        """The wrapped model, such as a PSF model or a renderer of images, at the current values."""
        return self.trainable.model

    def get_extra_state(self) -> torch.Tensor:
        """Return the start and the unit of each parameter that is stored as (value − start) / unit."""
        return torch.tensor(self._initial._offsets_and_units())

    def set_extra_state(self, state: torch.Tensor) -> None:
        saved, expected = state.double().cpu().numpy(), self._initial._offsets_and_units()
        if saved.shape != expected.shape or not np.allclose(saved, expected, rtol=1e-4, atol=1e-7):
            raise ValueError(
                "The saved values are steps from another start, or in other units, and would mean "
                "other optics here. Load them into a module that was made from the same model."
            )


def _as_tensor(value: object, like: torch.Tensor) -> torch.Tensor:
    if isinstance(value, list | tuple) and any(isinstance(v, torch.Tensor) for v in value):
        return torch.stack([_as_tensor(item, like) for item in value])
    tensor = value if isinstance(value, torch.Tensor) else torch.tensor(np.asarray(value))
    return tensor.to(like.device, like.dtype)
