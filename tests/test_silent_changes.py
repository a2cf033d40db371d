"""Calls that must not change or drop anything without an error or a warning."""

import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpsf as dp

from .beads import WATER
from .oracle import rse  # The relative square error.


def test_replacing_a_pupils_values_keeps_its_modes_and_its_shift():
    image = np.exp(1j * np.arange(9.0).reshape(3, 3))
    pupil = dp.Pupil({5: 0.03, 11: 0.04}, {4: -0.1}, pixelwise=image).shifted((0.1, 0, 0))
    for name in ("zernike", "amplitude", "pixelwise"):
        assert eqx.tree_equal(pupil.replace(**{name: getattr(pupil, name)}), pupil)
    doubled = jax.jit(lambda pupil: pupil.replace(zernike=2 * pupil.zernike))(pupil)
    assert doubled.modes == (5, 11) and doubled.zernike.tolist() == pytest.approx([0.06, 0.08])
    assert pupil.replace(zernike=[0, 0, 0, 0.1]).modes == (1, 2, 3, 4)


def test_models_that_cannot_be_stacked_name_a_remedy_that_works():
    grid, pupils = dp.Grid((3, 9, 9), (0.3, 0.1, 0.1)), [dp.Pupil({5: c}) for c in (0.01, 0.09)]
    with pytest.raises(ValueError, match=r"max_aberration=.*model\.replace\(pupil="):
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *(dp.Polar(WATER, grid, p) for p in pupils))
    first = dp.Polar(WATER, grid, pupils[0], max_aberration=0.1)
    models = [first.replace(pupil=pupil) for pupil in pupils]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    assert rse(jax.vmap(lambda model: model())(batch)[1], models[1]()) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pupil", "pixel", "z"),
    [({6: 0.3, 12: -0.15}, 0.1, 1.5), ({}, 0.1, -2.5), ({}, 0.02, 0.0)],
    ids=["tetrapod", "defocus", "fine pixels"],
)
def test_a_window_that_cuts_off_photons_warns_and_names_a_large_enough_window(pupil, pixel, z):
    frame = dp.Grid((121, 121), (pixel, pixel), z=[0.0])
    model = dp.Polar(dp.Microscope(1.4, 0.67, 1.518), frame, dp.Pupil(pupil))
    with pytest.warns(UserWarning, match="window of 31 pixels cuts off") as caught:
        dp.EmitterRenderer(model, (-abs(z), abs(z)))
    needed = int(re.search(r"window=(\d+)", str(caught[0].message))[1])
    with warnings.catch_warnings(action="error"):
        drawn = dp.EmitterRenderer(model, (-abs(z), abs(z)), needed)([(z, 0, 0)])
    assert drawn.sum() > 0.88 * model((z, 0, 0)).sum()


def test_an_ordinary_window_does_not_warn():
    frame = dp.Grid((121, 121), (0.1, 0.1), z=[0.0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        dp.EmitterRenderer(
            dp.Polar(dp.Microscope(1.4, 0.67, 1.518), frame, dp.Pupil({6: 0.07})), (-0.6, 0.6)
        )
    assert not caught
