"""Computations that take `devices`, for the tests of sharding.

`python -m tests.spread ADDRESS RANK OUTPUT` runs them all as one of two cooperating processes.
"""

import functools
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import diffpsf as dp

if __name__ == "__main__":
    # JAX must join the other process before any array is made, even by an import.
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )

from .beads import WATER, camera_counts, field_of_beads

TRUTH = {5: -0.02, 8: 0.035}
MODEL = dp.Polar(WATER, dp.Grid((3, 24, 25), (0.3, 0.1, 0.1)), dp.Pupil(TRUTH))


def with_gradient(function, *arguments):
    def loss(*arguments):
        values = function(*arguments)
        return (values**2).sum(), values

    return jax.jit(jax.grad(loss, range(len(arguments)), has_aux=True))(*arguments)


def random_psfs(devices):
    def psfs(pupil):
        return dp.random_psfs(
            MODEL.replace(pupil=pupil), jax.random.key(0), 8, 0.03, devices=devices
        )

    (pupil,), values = with_gradient(lambda pupil: psfs(pupil)[0], MODEL.pupil)
    return pupil.zernike, values


def emitters(devices):
    rng, renderer = np.random.default_rng(0), dp.EmitterRenderer(MODEL, (0.1, 0.4), window=11)
    positions, photons = rng.uniform((0.1, -1, -1), (0.4, 1, 1), (10, 3)), rng.uniform(1, 9, 10)
    return with_gradient(functools.partial(renderer, devices=devices), positions, photons)


def beads(devices, field_order=0):
    spacing, sites = (0.25, 0.1, 0.1), [(1.0, y, x) for y in (2.0, 6.1) for x in (2.1, 6.0)]
    counts = camera_counts(
        field_of_beads(WATER, lambda at: TRUTH, (9, 80, 80), spacing, sites, [2e4] * 4)
    )
    options = {"free": ["zernike"], "modes": TRUTH, "window": 31, "field_order": field_order}
    result = dp.fit(counts, WATER, spacing, devices=devices, **options)
    return {
        "zernike": np.array([result.zernike[j] for j in TRUTH]),
        "error": np.array([result.zernike_error[j] for j in TRUTH]),
        "positions": np.array([bead.position for bead in result.beads]),
    }


def all_jobs(devices):
    psfs = dp.sharded_map(MODEL, np.linspace(-0.1, 0.1, 12).reshape(4, 3), devices)
    return jax.tree.leaves([psfs, random_psfs(devices), emitters(devices), beads(devices)])


if __name__ == "__main__":
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    results = all_jobs(jax.devices())
    assert not results[0].is_fully_addressable
    whole = [process_allgather(r, tiled=True) if isinstance(r, jax.Array) else r for r in results]
    np.savez(sys.argv[3], *whole)
