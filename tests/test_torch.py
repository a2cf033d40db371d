"""The PyTorch wrapper `as_torch` gives the values and gradients that JAX gives."""

import copy
import io
import subprocess
import sys

import jax
import numpy as np
import pytest

import diffpsf as dp

pytestmark = pytest.mark.extras
GRID = dp.Grid((5, 15, 15), (0.35, 0.11, 0.11))
MARGINS = {"zernike": 0.06, "tilt": 0.01}


@pytest.fixture(scope="module")
def torch():
    import torch

    return torch


def model(tilt=0.0, astigmatism=0.0, coma=0.0):
    scope = dp.Microscope(1.1, 0.52, 1.33, coverslip=dp.Coverslip(tilt=(tilt, 0)))
    return dp.Polar(scope, GRID, dp.Pupil({6: astigmatism, 7: coma}))


@pytest.fixture(scope="module")
def trainable():
    return dp.Trainable(model(), ("zernike", "tilt"), room=MARGINS)


def test_gradients_equal_jaxs_for_a_batch_of_positions(torch, trainable):
    module, rng = dp.as_torch(trainable), np.random.default_rng(0)
    positions, weights = rng.normal(0, 0.1, (2, 3)), rng.normal(size=(2, *GRID.shape))
    tensor = torch.tensor(positions, requires_grad=True)
    psfs = module(tensor, true_depth=True)
    psfs *= torch.tensor(weights)
    psfs.sum().backward()

    def loss(trainable, positions):
        return (jax.vmap(lambda at: trainable(at, true_depth=True))(positions) * weights).sum()

    by_values, by_positions = jax.jit(jax.grad(loss, (0, 1)))(trainable, positions)
    pairs = [(module.values[name].grad, grad) for name, grad in by_values.values.items()]
    for found, expected in (*pairs, (tensor.grad, by_positions)):
        assert np.abs(found.numpy() - expected).max() < 1e-4 * np.abs(expected).max()


def test_adam_recovers_coma_astigmatism_and_tilt(torch, trainable):
    module, target = dp.as_torch(trainable), torch.tensor(np.asarray(model(0.005, 0.03, -0.02)()))
    optimizer = torch.optim.Adam(module.parameters(), 0.03)
    for _ in range(300):
        optimizer.zero_grad()
        ((module() - target) ** 2).sum().backward()
        optimizer.step()
    assert np.allclose(module.model.pupil.zernike, [0.03, -0.02], atol=3e-4)
    assert np.allclose(module.model.microscope.coverslip.tilt, [0.005, 0], atol=1e-4)

    torch.save(module.state_dict(), file := io.BytesIO())
    state, fresh = (
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
        dp.as_torch(trainable),
    )
    fresh.load_state_dict(state)
    assert torch.equal(fresh(), module()) and torch.equal(copy.deepcopy(module)(), module())
    assert module.double()().dtype == torch.float64
    with pytest.raises(ValueError, match="another start"):
        dp.as_torch(dp.Trainable(model(coma=0.01), ("zernike", "tilt"))).load_state_dict(state)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(fresh().max(), fresh.values["tilt"], create_graph=True)


def test_vmap_over_parameters_and_a_renderers_arguments(torch):
    plane = dp.Polar(dp.Microscope(1.1, 0.52, 1.33), dp.Grid((1, 15, 15), GRID.spacing))
    trainable = dp.Trainable(dp.EmitterRenderer(plane, (-0.2, 0.2), 9), room={"zernike": 0.06})
    module, positions = dp.as_torch(trainable), [(0.1, 0.2, -0.3), (-0.1, 0.0, 0.2)]
    values, photons = 0.1 * torch.eye(18)[:3].requires_grad_(), torch.ones(2, requires_grad=True)

    def frame(values):
        arguments = (positions,), {"photons": photons}
        return torch.func.functional_call(module, {"values.zernike": values}, *arguments)

    frames = torch.vmap(frame)(values)
    frames.sum().backward()
    expected = jax.tree.map(lambda _: values[2].detach().numpy(), trainable)(positions)
    assert np.allclose(frames[2].detach(), expected, atol=1e-6)
    assert photons.grad.sum().item() == pytest.approx(frames.sum().item(), rel=1e-4)


def test_neither_torch_nor_napari_is_imported_until_needed():
    program = (
        "import sys, diffpsf.cli, diffpsf as dp; [getattr(dp, name) for name in dp.__all__];"
        "sys.exit(bool({'torch', 'napari'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
