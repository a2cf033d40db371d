"""Whatever is changed after a model is built, its PSF is right, or it warns or raises.

A model's sampling (its sample counts) is valid within a margin around the values that it was built with.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpsf as dp
from diffpsf.numerics._leaves import named_leaves, replace_leaves

from . import oracle
from .oracle import rse
from .test_contract import METHODS, model_of
from .test_modalities import MODELS
from .tiers import quick

GRID = dp.Grid((3, 15, 15), (0.3, 0.1, 0.1))
RED, BLUE = (dp.Microscope(1.2, colour, 1.33, polarization="x") for colour in (0.68, 0.46))
call_jitted = jax.jit(lambda model, *position: model(*position))


class Cubic(dp.masks.Mask):
    strength: jax.Array

    def __call__(self, x, y):
        return np.e ** (1j * self.strength * (x**3 + y**3))


def result_if_silent(function, *arguments):
    """Return the result, or None if there was a warning or an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = np.asarray(function(*arguments))
        except ValueError:
            return None
    return None if any(issubclass(w.category, UserWarning) for w in caught) else result


def supercritical():
    scope = dp.Microscope(1.45, 0.6, 1.518, 1.33, 0.3, "x", coverslip=dp.Coverslip(tilt=(0.003, 0)))
    return dp.Polar(scope, GRID, dp.Pupil({11: 0.05}))


MODELS_AND_TOLERANCES = {
    **{name: (lambda name=name: model_of(name), limit) for name, (_, limit) in METHODS.items()},
    **{name: (build, 1e-8) for name, build in MODELS.items()},
    # The scan is summed over a finite length, which depends on the sampling.
    "scanned sheet": (MODELS["scanned sheet"], 1e-5),
    "supercritical": (supercritical, 1e-8),
    "own mask": (lambda: dp.Polar(RED, GRID, dp.Pupil(masks=Cubic(jnp.asarray(12.0)))), 1e-8),
    "camera": (lambda: dp.Polar(RED, GRID, dp.Pupil({8: 0.2}), integrate_pixels=True), 1e-8),
}


def resampled(model):
    """Recompute the sampling for the model's present values, as building a new model would."""
    return model.on(model.grid)


@pytest.mark.parametrize("name", quick(MODELS_AND_TOLERANCES, "RichardsWolf"))
def test_each_leaf_changed_by_up_to_a_factor_of_two(name):
    if name in ("SPCZT", "chirp", "SPFFT", "absorbing", "FShell", "SincR"):
        # These run for longer than they compile.
        jax.config.update("jax_disable_most_optimizations", False)
    build, limit = MODELS_AND_TOLERANCES[name]
    with warnings.catch_warnings(action="ignore"):
        model, rng = build(), np.random.default_rng(0)
        # One program with wide margins is the reference for every change that gives no warning.
        reference = model.with_room(
            position=1.0, na=0.03, wavelength=0.05, zernike=0.05
        ).unchecked()
    as_reference, silent, warned = jax.tree.structure(reference).unflatten, 0, []
    for leaf, value in named_leaves(model).items():
        for power in rng.choice([-1, 1], 6) * rng.uniform(0.5, 1, 6) * np.geomspace(1e-2, 1, 6):
            changed = replace_leaves(model, {leaf: value * np.float32(2**power)})
            if (psf := result_if_silent(call_jitted, changed)) is None:
                warned.append(changed)
                continue
            silent += 1
            assert rse(psf, call_jitted(as_reference(jax.tree.leaves(changed)))) < 2 * limit, (
                leaf,
                2**power,
            )
    assert silent > len(warned) / 2 and warned
    # Without jit the sampling is recomputed. That compiles a program, so only one case is tried.
    for changed in (warned[i] for i in rng.permutation(len(warned))[:1]):
        if (psf := result_if_silent(changed)) is not None:
            assert rse(psf, resampled(changed)()) < limit


@pytest.mark.parametrize("name", quick(MODELS_AND_TOLERANCES, "SPCZT", "confocal"))
@pytest.mark.filterwarnings("ignore::diffpsf.SamplingWarning")
def test_known_values_outside_the_range_get_a_new_models_sampling(name):
    model, rng = MODELS_AND_TOLERANCES[name][0](), np.random.default_rng(1)
    for leaf, value in named_leaves(model).items():
        changed = replace_leaves(model, {leaf: value * np.float32(2 ** rng.uniform(-1, 1))})
        if (
            changed._sampling_is_valid()
            or result_if_silent(lambda c=changed: c._with_valid_sampling(None, False).grid.z)
            is None
        ):
            continue
        updated = changed._with_valid_sampling(None, False)
        assert updated._sampling_is_valid(), leaf
        if isinstance(model, dp.Method):
            assert updated.sampling == resampled(changed).sampling, leaf


def test_known_values_recompute_the_sampling():
    camera = dp.Polar(RED, GRID, integrate_pixels=True)
    blue = dp.Polar(BLUE, GRID, integrate_pixels=True)
    assert camera.replace(BLUE).sampling == blue.sampling != camera.sampling
    assert rse(eqx.tree_at(lambda m: m.microscope, camera, BLUE)(), blue()) == 0
    with pytest.raises(ValueError, match=r"na=1\.4 must be below"):
        eqx.tree_at(lambda m: m.microscope.na, camera, jnp.asarray(1.4))()


def test_a_far_emitter_is_right_if_known_and_warns_if_traced():
    model, position = dp.Polar(RED, GRID), np.array([3.0, -1.5, 0.2])
    exact = oracle.psf(
        RED, oracle.Points(GRID.z - 3, GRID.y + 1.5, GRID.x - 0.2, GRID.pixel_area), dp.Pupil()
    )
    assert rse(model(position), exact) < 1e-8
    assert result_if_silent(call_jitted, model, position / 10) is not None
    with pytest.warns(dp.SamplingWarning, match="emitter's position.*margin for position"):
        call_jitted(model, position).block_until_ready()
    assert rse(call_jitted(model.with_room(position=(3, 1.5, 1.5)), position), exact) < 1e-8


def test_a_traced_microscope_gets_a_wide_margin():
    model = dp.Polar(RED, dp.Grid((61, 15, 15), (0.1, 0.1, 0.1)))
    psf = jax.jit(lambda scope: model.replace(microscope=scope)())(BLUE)
    assert rse(psf, oracle.psf(BLUE, model.grid, dp.Pupil())) < 1e-8


def test_one_item_of_a_batch_is_enough_for_a_warning_and_gradients_give_it_too():
    model = dp.RichardsWolf(RED, GRID)

    def total_intensity(wavelength):
        return eqx.tree_at(lambda m: m.microscope.wavelength, model, wavelength)().sum()

    gradients = jax.jit(jax.vmap(jax.grad(total_intensity)))
    assert result_if_silent(gradients, jnp.array([0.67, 0.9])) is not None
    with pytest.warns(dp.SamplingWarning, match="RichardsWolf: the wavelength has left"):
        gradients(jnp.array([0.67, 0.5])).block_until_ready()


def test_an_exported_model_gives_nan_outside_its_range_and_an_unchecked_one_never_calls_back():
    model = dp.RichardsWolf(RED, GRID)
    psf = jax.jit(lambda w: eqx.tree_at(lambda m: m.microscope.wavelength, model, w)())
    exported = jax.export.export(psf)(np.float32(0.68))
    assert rse(exported.call(np.float32(0.68)), model()) < 1e-12
    assert np.isnan(exported.call(np.float32(0.4))).all()
    assert "callback" in call_jitted.lower(model).as_text()
    assert "callback" not in call_jitted.lower(model.unchecked()).as_text()


def test_random_psfs_are_sampled_finely_enough_for_their_aberrations():
    model = dp.Polar(RED, GRID, dp.Pupil(dict.fromkeys(range(5, 23), 0.0)))
    psfs, zernike = dp.random_psfs(model, jax.random.key(0), 2, rms=0.3)
    pupil = dp.Pupil(dict(zip(range(5, 23), zernike[0], strict=True)))
    assert rse(psfs[0], oracle.psf(RED, GRID, pupil)) < 1e-8


@pytest.mark.slow
def test_a_pinhole_may_grow():
    def build(pinhole):
        return dp.Confocal(dp.RichardsWolf(BLUE, GRID), dp.RichardsWolf(RED, GRID), pinhole)

    def opened(model):
        return eqx.tree_at(lambda m: m.pinhole, model, jnp.asarray(1.0))

    assert rse(opened(build(0.5))(), build(1.0)()) < 1e-10
    with pytest.warns(dp.SamplingWarning, match="Confocal: the pinhole has left"):
        call_jitted(opened(build(0.5))).block_until_ready()
    assert rse(call_jitted(opened(build(0.5).with_room(pinhole=0.5))), build(1.0)()) < 1e-8


def test_the_sampling_of_a_large_pixelwise_pupil_becomes_invalid_if_it_gets_rougher():
    y, x = np.meshgrid(*[np.linspace(-1, 1, 80)] * 2)
    model = dp.Polar(RED, GRID, dp.Pupil(pixelwise=np.exp(2j * x * y)))
    noise = np.exp(1j * np.random.default_rng(0).normal(size=x.shape))
    rough = eqx.tree_at(lambda m: m.pupil, model, dp.Pupil(pixelwise=noise))
    assert model._sampling_is_valid() and not rough._sampling_is_valid()
    assert resampled(rough).sampling.pupil.azimuths > 2 * model.sampling.pupil.azimuths


def test_a_users_mask_is_not_taken_for_symmetric():
    class Ring(dp.masks.Mask):
        def __call__(self, x, y):
            return 1 + x * x + y * y

    assert dp.RichardsWolf(RED, GRID, dp.Pupil(masks=Ring())).pupil.masks
    with pytest.raises(ValueError, match="varies with the azimuth"):
        dp.RichardsWolf(RED, GRID, dp.Pupil(masks=Cubic(4.0)))
    flat = dp.RichardsWolf(RED, GRID, dp.Pupil(masks=Cubic(jnp.zeros(()))))
    with pytest.warns(UserWarning, match="a mask"):
        call_jitted(
            replace_leaves(flat, {"pupil.masks.0.strength": jnp.asarray(0.01)})
        ).block_until_ready()


def test_wrappers_do_not_hide_that_pixels_are_integrated():
    camera = dp.Polar(RED, GRID, integrate_pixels=True)
    sheet = dp.LightSheet(camera, dp.GaussianSheet(1.0, 0.49, 1.33))
    for wrapped in (dp.Polychromatic(camera, [0.6]), sheet, dp.TwoPhoton(sheet)):
        with pytest.raises(ValueError, match="Leave out integrate_pixels"):
            dp.EmitterRenderer(wrapped, (-0.1, 0.1))
    with pytest.raises(ValueError, match="Leave out integrate_pixels"):
        dp.Confocal(dp.Polar(BLUE, GRID), dp.Polychromatic(camera, [0.6]))
