"""The hot paths lower for GPU and TPU, in float32 and at full precision."""

import functools

import jax
import jax.numpy as jnp
import pytest

import diffpsf as dp
from diffpsf.inference import _kernels
from diffpsf.numerics._programs import Program

from . import test_fit
from .test_contract import METHODS, model_of
from .tiers import quick

SCOPE, PUPIL = dp.Microscope(1.2, 0.51, 1.33), dp.Pupil({4: 0.01, 11: 0.02})
SMALL = dp.Polar(SCOPE, dp.Grid((3, 9, 9), (0.3, 0.1, 0.1)), PUPIL)
RENDERER = functools.partial(dp.EmitterRenderer, SMALL, (-1, 1), 7)


def lowered_lines(function, arguments, platform):
    """The program as `jax.jit` would compile it for this platform."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    return flat.trace(leaves).lower(lowering_platforms=(platform,)).as_text().splitlines()


def calls_to_the_host(lines):
    return [line[:200] for line in lines if "callback" in line or "is_host_transfer" in line]


def assert_lowers(function, *arguments):
    """A callback cannot be lowered for an absent device, so the models here are unchecked."""
    for platform in ("cuda", "tpu"):
        lines = lowered_lines(function, arguments, platform)
        assert not [line[:200] for line in lines if "f64>" in line]
        assert not calls_to_the_host(lines)
        products = [x for x in lines if "dot_general" in x or "stablehlo.convolution" in x]
        assert products
        assert all("HIGHEST" in line for line in products)


def with_gradient(function):
    return jax.value_and_grad(lambda *arguments: jnp.sum(abs(function(*arguments)) ** 2))


@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning", "ignore:.*no gradient by tilt")
@pytest.mark.parametrize("name", quick(METHODS, "Polar"))
def test_each_method_and_its_gradient(name):
    assert_lowers(with_gradient(lambda model: model()), model_of(name).unchecked())


@pytest.mark.parametrize("method", [dp.Polar, dp.SPCZT, dp.RichardsWolf])
@pytest.mark.slow
def test_large_grids_with_their_blocks(method):
    model = method(SCOPE, dp.Grid((128, 256, 256), (0.1, 0.08, 0.08)), PUPIL, integrate_pixels=True)
    assert_lowers(with_gradient(lambda model: model()), model.unchecked())


def test_sharded_emitters():
    def frame(renderer, positions):
        return renderer(positions, devices=jax.devices())

    assert_lowers(with_gradient(frame), RENDERER().unchecked(), jnp.zeros((5, 3)))


USES = {
    "model": lambda: (lambda model, positions: model(positions[0]), SMALL),
    "batch": lambda: (lambda model, positions: jax.vmap(model)(positions), SMALL),
    "field": lambda: (lambda model, positions: model.field(positions[0]), SMALL),
    "emitters": lambda: (lambda renderer, positions: renderer(positions), RENDERER()),
}


@pytest.mark.parametrize("use", quick(USES, "batch"))
def test_a_checked_model_calls_the_host_only_in_a_branch_and_can_still_be_exported(use):
    function, model = USES[use]()
    arguments = model, jnp.zeros((5, 3))
    lines = lowered_lines(function, arguments, "cpu")
    calls = calls_to_the_host(lines)
    assert 1 <= len(calls) <= 2
    for call in calls:
        before = lines[: [line[:200] for line in lines].index(call)]
        indent = len(call) - len(call.lstrip())
        block = next(x for x in reversed(before) if len(x) - len(x.lstrip()) < indent)
        assert block.strip() == "}, {", "the callback is not in the second branch of a conditional"

    # The functions inside have been traced with their callbacks, which the export must not reuse.
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: function(*structure.unflatten(leaves)))
    assert "f64>" not in jax.export.export(flat, platforms=["cuda", "tpu"])(leaves).mlir_module()


@pytest.mark.iterates
def test_the_fits_loss_gradient_and_information(monkeypatch):
    """Of each program that a fit runs, with the arguments that it gets there."""
    calls, compiled_for = {}, Program.compiled_for

    def recorded(program, *arguments):
        calls[program] = arguments
        return compiled_for(program, *arguments)

    monkeypatch.setattr(Program, "compiled_for", recorded)
    test_fit.default_fit.__wrapped__()
    for name in ("setup", "setup_vjp", "setup_jacobian", "block_gradient", "block_information"):
        program = getattr(_kernels, name)
        assert_lowers(program.jitted, *calls[program])


def test_deconvolution():
    def restored(model, image):
        return dp.richardson_lucy(image, model(), 2)

    assert_lowers(with_gradient(restored), SMALL.unchecked(), jnp.ones((4, 12, 12)))
