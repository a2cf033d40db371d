"""The hot paths lower for GPU and TPU, in float32, without the host and at full precision."""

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


def assert_lowers(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(leaves).mlir_module()
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    assert not [line[:200] for line in lines if "f64>" in line or "callback" in line]
    products = [line for line in lines if "dot_general" in line or "stablehlo.convolution" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def with_gradient(function):
    return jax.value_and_grad(lambda *arguments: jnp.sum(abs(function(*arguments)) ** 2))


@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning", "ignore:.*no gradient by tilt")
@pytest.mark.parametrize("name", quick(METHODS, "Polar"))
def test_each_method_and_its_gradient(name):
    assert_lowers(with_gradient(lambda model: model()), model_of(name))


@pytest.mark.parametrize("method", [dp.Polar, dp.SPCZT, dp.RichardsWolf])
@pytest.mark.slow
def test_large_grids_with_their_blocks(method):
    model = method(SCOPE, dp.Grid((128, 256, 256), (0.1, 0.08, 0.08)), PUPIL, integrate_pixels=True)
    assert_lowers(with_gradient(lambda model: model()), model)


def test_sharded_emitters():
    def frame(renderer, positions):
        return renderer(positions, devices=jax.devices())

    assert_lowers(with_gradient(frame), dp.EmitterRenderer(SMALL, (-1, 1), 7), jnp.zeros((5, 3)))


@pytest.mark.iterates
def test_the_fits_loss_gradient_and_information(monkeypatch):
    """Of each program that a fit runs, with the arguments that it gets there."""
    calls, compiled_for = {}, Program.compiled_for

    def recorded(program, *arguments):
        calls[program] = arguments
        return compiled_for(program, *arguments)

    monkeypatch.setattr(Program, "compiled_for", recorded)
    test_fit.plain.__wrapped__()
    for name in ("setup", "setup_vjp", "setup_jacobian", "block_gradient", "block_information"):
        program = getattr(_kernels, name)
        assert_lowers(program.jitted, *calls[program])


def test_deconvolution():
    def restored(model, image):
        return dp.richardson_lucy(image, model(), 2)

    assert_lowers(with_gradient(restored), SMALL, jnp.ones((4, 12, 12)))
