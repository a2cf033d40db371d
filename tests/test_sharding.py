"""Work that is sharded over devices or processes gives the same results as a single device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import diffpsf as dp

from . import spread
from .oracle import rse

COEFFICIENTS = np.random.default_rng(0).normal(0, 0.03, (6, 2)).astype(np.float32)


def psf(coefficients, model=spread.MODEL):
    return model.replace(pupil=dp.Pupil(dict(zip(model.pupil.modes, coefficients, strict=True))))()


def assert_same(found, expected, limit=1e-11):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b) and rse(a, b) < limit


def test_each_device_holds_its_own_psfs():
    psfs = dp.sharded_map(psf, COEFFICIENTS, jax.devices())
    assert_same(psfs, np.stack([psf(c) for c in COEFFICIENTS]))
    assert [(s.device, len(s.data)) for s in psfs.addressable_shards] == [
        (device, 2) for device in jax.devices()
    ]


@pytest.mark.parametrize(("count", "at_once"), [(1, 1), (7, 2)])
def test_uneven_batches_of_pytrees_and_their_gradient(count, at_once):
    batch = {"x": jnp.arange(1.0, count + 1), "y": jnp.ones((count, 2))}

    def loss(scale, batch, mapped):
        values = mapped(lambda item: (scale * jnp.log(item["x"]) + item["y"],), batch)
        return jnp.sum(values[0] ** 2), values

    def sharded(function, batch):
        return dp.sharded_map(function, batch, jax.devices(), at_once=at_once)

    gradient = jax.grad(loss, (0, 1), has_aux=True)
    found = gradient(2.0, batch, sharded)
    expected = gradient(2.0, batch, lambda function, batch: jax.vmap(function)(batch))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6), found, expected)


@pytest.mark.parametrize("job", [spread.random_psfs, spread.emitters])
@pytest.mark.slow
def test_psfs_and_emitters_and_their_gradients(job):
    assert_same(job(jax.devices()), job(None), 1e-10)


@pytest.mark.long
@pytest.mark.compiles
def test_a_sharded_bead_fit_equals_the_fit_on_one_device():
    """The pupil varies over the field here. The test of two processes fits a single pupil."""
    sharded, alone = (spread.beads(devices, field_order=1) for devices in (jax.devices(), None))
    np.testing.assert_allclose(alone["zernike"], list(spread.TRUTH.values()), atol=2e-3)
    assert len(alone["positions"]) == 4
    assert_same(sharded, alone, 1e-8)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_goes_through_vmap_and_stays_sharded(kind):
    mesh = jax.make_mesh((3,), ("psf",), (kind,))
    with jax.set_mesh(mesh):
        batch = jax.device_put(COEFFICIENTS, NamedSharding(mesh, PartitionSpec("psf")))
        psfs = jax.jit(jax.vmap(psf))(batch)
    assert [len(shard.data) for shard in psfs.addressable_shards] == [2, 2, 2]
    assert_same(psfs, np.stack([psf(c) for c in COEFFICIENTS]))


@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning")
@pytest.mark.parametrize(
    "method", [dp.Polar, dp.SPCZT, dp.RichardsWolf, dp.GibsonLanni, dp.SPFFT, dp.FShell, dp.SincR]
)
@pytest.mark.slow
def test_methods_and_their_gradients_pass_the_type_checks_of_sharding(method):
    grid = dp.Grid((65, 255, 254), (0.1, 0.08, 0.08))
    model = method(spread.MODEL.microscope, grid, dp.Pupil({4: 0.0, 11: 0.0}))
    mesh, split = jax.make_mesh((3,), ("psf",), (AxisType.Auto,)), PartitionSpec("psf")
    gradient = jax.grad(lambda shard: psf(shard[0], model).max())
    mapped = jax.shard_map(gradient, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(mapped, COEFFICIENTS[:3]).shape == (3, 2)
    with jax.set_mesh(jax.make_mesh((3,), ("psf",), (AxisType.Explicit,))):
        batch = jax.device_put(COEFFICIENTS[:, None], split)
        assert jax.eval_shape(jax.vmap(gradient), batch).shape == (6, 1, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((COEFFICIENTS, 2), "must list JAX devices"),
        ((COEFFICIENTS, []), "must list JAX devices"),
        ((COEFFICIENTS, jax.devices()[:1] * 2), "twice"),
        (([0.1, 0.2], None), "np.array"),
        (((np.ones(2), np.ones(3)), None), "equally many"),
        ((np.ones((0, 2)), None), "one item or more"),
    ],
)
def test_bad_batches_and_devices(arguments, message):
    with pytest.raises(ValueError, match=message):
        dp.sharded_map(psf, *arguments)


@pytest.mark.long
@pytest.mark.compiles
def test_two_processes_with_two_devices_each(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "no_proxy": "127.0.0.1"}
    runs = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.spread", address, str(rank), tmp_path / f"{rank}.npz"],
            cwd=Path(__file__).parents[1],
            env=environment,
        )
        for rank in (0, 1)
    ]
    try:
        assert [run.wait(900) for run in runs] == [0, 0]
    finally:
        for run in runs:
            run.kill()
    first, second = (list(np.load(tmp_path / f"{rank}.npz").values()) for rank in (0, 1))
    jax.tree.map(np.testing.assert_array_equal, first, second)
    assert_same(first, spread.all_jobs(None), 1e-8)
