"""`Trainable` moves only the free values, needs one learning rate, and stays accurately sampled."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest

import diffpsf as dp

from .oracle import rse

GRID = dp.Grid((3, 17, 17), (0.4, 0.1, 0.1))
SCOPE = dp.Microscope(1.2, 0.52, 1.33, polarization="x")


def scope_with_coverslip(degrees=(0, 0)):
    coverslip = dp.Coverslip(tilt=np.radians(degrees))
    return dp.Microscope(1.2, 0.52, 1.33, polarization="x", coverslip=coverslip)


def train(trainable, loss, optimizer, steps):
    def step(carry, _):
        trainable, state = carry
        updates, state = optimizer.update(jax.grad(loss)(trainable), state, trainable)
        return (optax.apply_updates(trainable, updates), state), None

    return jax.lax.scan(step, (trainable, optimizer.init(trainable)), length=steps)[0][0]


def squared_error_to(target):
    return lambda trainable: jnp.sum((trainable() - target) ** 2) / jnp.sum(target**2)


def add_to_leaves(trainable, amount):
    return jax.tree.map(lambda leaf: leaf + amount, trainable)


@pytest.mark.parametrize(
    ("method", "room"),
    [
        (dp.Polar, None),
        (lambda *optics: dp.SPCZT(*optics, transform="chirp"), {"zernike": 0.06, "tilt": 0.01}),
    ],
    ids=["Polar", "chirp"],
)
@pytest.mark.long
def test_adamw_finds_tilt_and_astigmatism_together_and_moves_nothing_else(method, room):
    target = dp.Polar(scope_with_coverslip((0.3, 0)), GRID, dp.Pupil({6: 0.03}))()
    model = method(scope_with_coverslip(), GRID, dp.Pupil({5: 0.0, 6: 0.0}, {4: 0.0}))
    trainable = dp.Trainable(model, free=("zernike", "tilt"), room=room)
    assert [leaf.shape for leaf in jax.tree.leaves(trainable)] == [(2,), (2,)]
    found = train(trainable, squared_error_to(target), optax.adamw(0.03), 300).model
    tilt, zernike = np.degrees(found.microscope.coverslip.tilt), 1e3 * found.pupil.zernike
    print(f"tilt {tilt}°, astigmatism {zernike} nm")
    np.testing.assert_allclose(tilt, (0.3, 0), atol=0.01)
    np.testing.assert_allclose(zernike, (0, 30), atol=1)
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(model), strict=True)
    changed = [path[-1].name for (path, a), b in pairs if a.tobytes() != b.tobytes()]
    assert type(found) is type(model) and changed == ["tilt", "zernike"]


@pytest.mark.slow
def test_optimistix_solves_it_as_least_squares():
    target = dp.Polar(
        dp.Microscope(1.15, 0.52, 1.33, polarization="x"), GRID, dp.Pupil({8: 0.04})
    )()
    trainable = dp.Trainable(dp.Polar(SCOPE, GRID, dp.Pupil({8: 0.0})), ("zernike", "na"))
    solver = optx.LevenbergMarquardt(1e-4, 1e-4)
    found = optx.least_squares(
        lambda trainable, _: 100 * (trainable() - target), solver, trainable
    ).value.model
    assert (found.microscope.na, found.pupil.zernike[0]) == pytest.approx((1.15, 0.04), abs=1e-4)


@pytest.mark.parametrize("name", ["pixelwise", "pixelwise_phase"])
@pytest.mark.long
def test_a_mask_trained_from_flat_stays_resolved(name):
    scope = dp.Microscope(1.4, 0.6, 1.518, polarization="x")
    trainable = dp.Trainable(dp.Polar(scope, GRID, dp.Pupil(pixelwise=np.ones((40, 40)))), name)
    spots = np.zeros(GRID.shape)
    spots[0, 2, 8] = spots[1, 8, 15] = spots[2, 14, 3] = 1
    trained = train(
        trainable,
        lambda trainable: -jnp.sum(jnp.sqrt(trainable()[spots > 0])),
        optax.adam(0.1),
        200,
    )
    pupil = trained.model.pupil
    psf, finer = (
        jax.jit(lambda trainable: trainable())(trained),
        dp.Polar(scope, GRID, pupil, oversample=2)(),
    )
    print(f"{rse(psf, finer):.1e} from the PSF with twice as many samples")
    assert rse(psf, finer) < 1e-8
    assert psf[spots > 0].min() > 10 * trainable()[spots > 0].min()
    if name == "pixelwise_phase":
        np.testing.assert_allclose(np.hypot(*pupil.pixelwise), 1, atol=1e-6)


def test_a_unit_step_changes_the_psf_similarly_for_every_value():
    coverslip, layers = dp.Coverslip(), [dp.Layer(1.45, 5)]
    scope = dp.Microscope(1.2, 0.52, 1.518, 1.33, 3.0, "x", coverslip=coverslip, layers=layers)
    grid = dp.Grid(GRID.shape, GRID.spacing, z=GRID.z + dp.metrics.best_focus(scope))
    model = dp.Polar(
        scope, grid, dp.Pupil({6: 0, 11: 0}, {4: 0}, [0], masks=dp.masks.GaussianFill(1))
    )
    names = "zernike amplitude transmission_s tilt depth n_sample na wavelength masks layers.0.n"
    psf = jax.jit(lambda model: model())
    for name in names.split():
        trainable = dp.Trainable(model, name)
        assert eqx.tree_equal(jax.tree.leaves(trainable.model), jax.tree.leaves(model))
        leaves = jax.tree.leaves(add_to_leaves(trainable, 0.1).model)
        changed = jax.tree.unflatten(jax.tree.structure(model.unchecked()), leaves)
        assert 0.005 < rse(psf(changed), psf(model.unchecked())) ** 0.5 < 0.3, name


def test_beams_through_one_objective_move_together():
    excitation = dp.Polar(SCOPE.at_wavelength(jnp.asarray(0.488)), GRID, dp.Pupil({6: 0.01}))
    model = dp.Confocal(excitation, dp.Polar(SCOPE, GRID, dp.Pupil({8: 0.02})), 0.8)
    trainable = dp.Trainable(model, ("zernike", "wavelength", "pinhole", "detection.na"))
    assert set(trainable.values) == {
        *("zernike", "pinhole", "detection.na"),
        *("excitation.wavelength", "detection.wavelength"),
    }
    after = add_to_leaves(trainable, 0.5).model
    difference = after.excitation.pupil.zernike - after.detection.pupil.zernike
    np.testing.assert_allclose(difference, [0.01, -0.02], atol=1e-7)
    assert after.excitation.microscope.na == 1.2 < after.detection.microscope.na
    assert after.pinhole > 0.9 and after._sampling_is_valid()


def test_a_light_sheets_illumination_is_freed_only_by_name():
    beam = dp.Polar(dp.Microscope(0.3, 0.488, 1.33), GRID, dp.Pupil({11: 0.0}))
    model = dp.LightSheet(dp.Polar(SCOPE, GRID), beam)
    after = add_to_leaves(dp.Trainable(model), 1.0).model
    assert (
        after.detection.pupil.modes == tuple(range(5, 23)) and after.detection.pupil.zernike.all()
    )
    assert not after.beam.pupil.zernike.any()
    assert add_to_leaves(dp.Trainable(model, "beam.zernike"), 1.0).model.beam.pupil.zernike.all()


def test_leaving_the_sampling_margin_warns_and_both_remedies_work():
    model, call = (
        dp.RichardsWolf(SCOPE, GRID, dp.Pupil({11: 0.0})),
        jax.jit(lambda trainable: trainable()),
    )
    far = add_to_leaves(dp.Trainable(model), 12.0)
    with pytest.warns(dp.SamplingWarning, match=r"wavefront.*margin for zernike.*free\.model"):
        call(far).block_until_ready()
    exact = dp.RichardsWolf(SCOPE, GRID, far.model.pupil)()
    assert rse(far(), exact) < 1e-9
    assert rse(call(dp.Trainable(far.model)), exact) < 1e-9
    assert rse(call(add_to_leaves(dp.Trainable(model, room={"zernike": 1.5}), 12.0)), exact) < 1e-9


def test_a_renderer_is_trainable_and_equal_trainables_compile_once():
    def build():
        return dp.Trainable(dp.EmitterRenderer(dp.RichardsWolf(SCOPE, GRID), (0, 0.1), 7))

    draw = eqx.debug.assert_max_traces(lambda trainable: trainable(np.zeros((1, 3))), max_traces=1)
    shape = jax.jit(draw).eval_shape
    assert shape(build()).shape == shape(build()).shape == GRID.shape


def test_weight_decay_leaves_a_networks_microscope_alone():
    network = dp.UnrolledNetwork(
        dp.Polar(SCOPE, GRID, dp.Pupil({6: 0.02})), jax.random.key(0), 1, 2
    )
    decayed = jax.tree.map(lambda leaf: leaf / 2, network).model
    assert eqx.tree_equal(decayed.microscope, SCOPE)
    assert decayed.pupil.zernike[0] == pytest.approx(0.01)
    labels = eqx.tree_at(lambda n: n.model.pupil.zernike, jax.tree.map(lambda _: 0, network), 1)
    assert sum(jax.tree.leaves(labels)) == 1


BAD_CALLS = {
    "no 'coma' to free. Choose from.*zernike": lambda: dp.Trainable(dp.Polar(SCOPE, GRID), "coma"),
    "needs a coverslip": lambda: dp.Trainable(dp.Polar(SCOPE, GRID), "tilt"),
    "cannot train 'tilt'. Use dp.Polar": lambda: dp.Trainable(
        dp.RichardsWolf(scope_with_coverslip(), GRID), "tilt"
    ),
    "no vortex, pixelwise": lambda: dp.Trainable(dp.RichardsWolf(SCOPE, GRID), "pixelwise"),
    "Free 'wavelengths'": lambda: dp.Trainable(
        dp.Polychromatic(dp.Polar(SCOPE, GRID), [0.5]), "wavelength"
    ),
    "free already": lambda: dp.Trainable(dp.Polar(SCOPE, GRID), ("pixelwise", "pixelwise_phase")),
    "give a model": lambda: dp.Trainable(SCOPE),
    "outside jit": lambda: jax.jit(dp.Trainable)(dp.Polar(SCOPE, GRID)),
    "has no 'pinhole'": lambda: dp.Trainable(dp.Polar(SCOPE, GRID), room={"pinhole": 1}),
    "not negative": lambda: dp.Polar(SCOPE, GRID).with_room(na=-0.1),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        BAD_CALLS[message]()
