"""Emitters at a true depth in the sample, and exported PSFs that other programs read."""

import dataclasses
import json

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import tifffile

import diffpsf as dp

from . import beads, molecules
from .molecules import PIXEL, PUPIL, microscope
from .tiers import quick


def camera_grid(scope, side=15, planes=(0.0,)):
    focus = dp.metrics.best_focus(scope)
    return dp.Grid((side, side), (PIXEL, PIXEL), z=np.add(planes, focus))


@pytest.mark.parametrize("na", quick([1.3, 1.49], 1.49))
def test_true_depth_moves_the_emitter_but_not_the_stage(na):
    scope = microscope(na, 0.5)
    grid, position = camera_grid(scope), (-0.4, 0.03, -0.12)
    model = dp.Polar(scope, grid, PUPIL, integrate_pixels=True)
    truth = molecules.images(scope, grid.z[0], [position], 15)

    def error(psf):
        return float(dp.metrics.relative_square_error(psf, truth))

    assert error(model(position, true_depth=True)) < 1e-5
    assert error(jax.jit(lambda at: model(at, true_depth=True))(jnp.array(position))) < 1e-5
    assert error(model(position)) > 1e-3


@pytest.mark.parametrize("na", quick([1.3, 1.49], 1.49))
def test_renderer_follows_the_depth_down_to_the_coverslip(na):
    scope = microscope(na, 0.6)
    grid = camera_grid(scope, planes=(-0.2, 0.2))
    render = dp.EmitterRenderer(dp.Polar(scope, grid, PUPIL), (-0.6, 0.6), true_depth=True)
    model = dp.Polar(scope, grid, PUPIL, integrate_pixels=True).with_room(position=0.6)
    weights = np.random.default_rng(0).normal(size=grid.shape)

    def value_and_gradient(image):
        return jax.jit(jax.value_and_grad(lambda at: (weights * image(at)).sum()))

    drawn, direct = (
        value_and_gradient(lambda at: render(at[None])),
        value_and_gradient(lambda at: model(at, true_depth=True)),
    )
    for position in np.array([(-0.6, 0.03, -0.12), (-0.51, 0.0, 0.2), (0.37, -0.26, 0.04)]):
        (value, gradient), (expected, expected_gradient) = drawn(position), direct(position)
        assert value == pytest.approx(float(expected), abs=2e-4)
        assert np.abs(gradient - expected_gradient).max() < 0.01 * np.abs(expected_gradient).max()


@pytest.mark.slow
def test_true_depth_in_modalities_and_under_training():
    scope, deeper = microscope(1.3, 1.0), microscope(1.3, 1.3)
    grid = camera_grid(scope, 9)
    moved = dp.Grid((9, 9), grid.spacing, z=grid.z - 0.3 * 1.518 / 1.33)
    confocal = dp.Modality("confocal", 0.64)
    actual = confocal.build(dp.Polar, scope, grid, PUPIL)((0.3, 0, 0), true_depth=True)
    expected = confocal.build(dp.Polar, deeper, moved, PUPIL)()
    assert dp.metrics.relative_square_error(actual, expected) < 1e-7
    with pytest.raises(ValueError, match="4Pi"):
        dp.FourPi(dp.Polar(scope, grid))((0.1, 0, 0), true_depth=True)

    render = dp.EmitterRenderer(dp.Polar(scope, grid, PUPIL), (-0.3, 0.3), 9, true_depth=True)
    free = dp.Trainable(render, ("zernike", "n_sample"))
    loss = jax.jit(lambda free: (free([(0.2, 0.0, 0.0)]) ** 2).sum())
    gradient = jax.grad(loss)(free).values["n_sample"]
    ends = [jax.tree.map(lambda v, s=s: v + s * (v.ndim == 0), free) for s in (0.02, -0.02)]
    assert gradient == pytest.approx(float(loss(ends[0]) - loss(ends[1])) / 0.04, rel=0.02)


def test_an_emitter_inside_the_coverslip_is_refused():
    scope = microscope(1.3, 0.2)
    model = dp.Polar(scope, camera_grid(scope, 9))
    with pytest.raises(ValueError, match=r"0\.1 µm inside the coverslip"):
        model((-0.3, 0, 0), true_depth=True)
    with pytest.raises(ValueError, match="inside the coverslip"):
        dp.EmitterRenderer(model, (-0.3, 0.3), true_depth=True)
    with pytest.warns(UserWarning, match="inside the coverslip"):
        jax.jit(lambda z: model((z, 0, 0), true_depth=True))(-0.3).block_until_ready()


@pytest.mark.slow
def test_with_matched_indices_depth_is_a_shift_of_the_focus():
    model = dp.Polar(beads.WATER, dp.Grid((3, 9, 9), beads.SPACING), PUPIL)
    assert np.allclose(model((-0.3, 0.1, 0), true_depth=True), model((-0.3, 0.1, 0)), atol=1e-7)


@pytest.fixture(scope="module")
def model():
    scope = microscope(1.4, 1.5)
    return dp.Polar(scope, camera_grid(scope, 21), PUPIL, integrate_pixels=True)


def smap_values(path):
    """Return a SMAP file's spline at its knots, as (z, y, x), and the structure that holds it."""
    spline = scipy.io.loadmat(path, simplify_cells=True)["SXY"]["cspline"]
    return spline["coeff"][..., 0].transpose(2, 0, 1), spline


def test_spline_files_hold_the_molecules_images(model, tmp_path):
    dp.write_spline(tmp_path / "a.mat", model, (-0.3, 0.5), z_step=0.02)
    dp.write_spline(tmp_path / "a.hdf5", model, (-0.3, 0.5), z_step=0.02)
    values, spline = smap_values(tmp_path / "a.mat")
    assert (spline["dz"], spline["z0"], spline["x0"], values.shape) == (20, 25, 11, (40, 20, 20))
    truth = molecules.images(model.microscope, model.grid.z[0], [(0.4, 0, 0)], 21)[0]
    assert np.abs(values[5] - truth[:-1, :-1]).max() < 1e-3 * truth.max()
    with h5py.File(tmp_path / "a.hdf5") as file:
        assert np.array_equal(file["coefficients"][:].reshape(40, 20, 20, 64)[..., 0], values)
        assert json.loads(file.attrs["metadata"])["n_data"] == [21, 21, 41]


@pytest.mark.parametrize(
    ("name", "options", "pattern"),
    [
        ("a.tif", {}, r"\.mat for SMAP"),
        ("a.mat", {"z_range": (-600, 600)}, "is in µm"),
        ("a.mat", {"z_range": (0.6, -0.6)}, "least, greatest"),
        ("a.mat", {"size": 500}, "7 to 127"),
        ("a.mat", {"depth": 2}, "are for a fit"),
    ],
)
@pytest.mark.filterwarnings("ignore:z = 0 is")
def test_bad_splines_are_refused(model, tmp_path, name, options, pattern):
    with pytest.raises(ValueError, match=pattern):
        dp.write_spline(tmp_path / name, model, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.extras
def test_smappy_finds_true_depths_as_precisely_as_the_cramer_rao_bound(model, tmp_path):
    scope, stage, rng = model.microscope, model.grid.z[0], np.random.default_rng(0)
    dp.write_spline(tmp_path / "a_3dcal.mat", model)
    places = molecules.places(rng)
    photons = 5000 * molecules.images(scope, stage, places, 13) + 10
    errors = molecules.fit_with_smappy(tmp_path / "a_3dcal.mat", photons) - places
    assert (np.abs(errors).max(axis=0) < [0.003, 0.001, 0.001]).all()

    box = model.on(camera_grid(scope, 13))
    for i in (1, len(places) // 2, -2):
        noisy = rng.poisson(photons[i], (2000, 13, 13))
        scatter = molecules.fit_with_smappy(tmp_path / "a_3dcal.mat", noisy).std(axis=0)
        bound = dp.cramer_rao(box, 5000, 10, position=places[i], true_depth=True)
        assert scatter == pytest.approx(np.asarray(bound[0]), rel=0.1)


@pytest.fixture(scope="module")
def fitted():
    """Fit a large bead on the coverslip, in water."""
    scope = microscope(1.3, 0.08)
    photons = beads.bead_image(
        scope, {}, (21, 27, 27), (0.12, PIXEL, PIXEL), (1.2, 1.31, 1.28), diameter=0.16, pupil=PUPIL
    )
    return dp.fit(
        beads.camera_counts(3e5 * photons), scope, (0.12, PIXEL, PIXEL), bead_diameter=0.16
    )


@pytest.mark.extras
def test_beads_on_the_coverslip_calibrate_deep_molecules(fitted, run):
    fitted.save("result.json")
    status, text = run("export result.json --depth 1.5um --focus -300nm -o a_3dcal.mat")
    assert status == 0, text
    places = molecules.places(np.random.default_rng(1))
    photons = 5000 * molecules.images(microscope(1.3, 1.5), -0.3, places, 13) + 10
    errors = molecules.fit_with_smappy("a_3dcal.mat", photons) - places
    # This tests the RMS, since smappy stops a nanometre short on some molecules with any spline.
    assert (np.sqrt(np.mean(errors**2, axis=0)) < [0.0015, 0.0005, 0.0005]).all()


@pytest.mark.extras
def test_questionable_options_for_a_fits_spline_warn(fitted, tmp_path):
    with pytest.warns(UserWarning, match=r"starts at z = -0\.08, not -0\.6"):
        dp.write_spline(tmp_path / "a.mat", fitted, z_range=(-0.6, 0.6))
    assert smap_values(tmp_path / "a.mat")[0].shape[0] == 68
    in_oil = dataclasses.replace(fitted, microscope=dp.Microscope(1.4, 0.67, 1.518))
    with pytest.warns(UserWarning, match="depth changes nothing"):
        dp.write_spline(tmp_path / "b.mat", in_oil, depth=1)
    with pytest.warns(UserWarning, match="counts twice"):
        dp.write_spline(tmp_path / "c.mat", in_oil, depth=1, n_sample=1.33)


OPTICS = "--na 1.2 --wavelength 520nm --n-immersion 1.33"


@pytest.mark.slow
def test_export_for_deconvolution_programs(run):
    dp.write_stack("cells.tif", np.ones((4, 8, 6), np.uint16), (0.3, 0.1, 0.1))
    assert run(f"export --for deconwolf --like cells.tif {OPTICS}")[0] == 0
    with tifffile.TiffFile("PSF.tif") as file:
        psf = file.asarray()
        assert file.is_imagej and psf.dtype == np.float32 and psf.shape == (7, 15, 11)
    assert psf.sum() == pytest.approx(1) and psf.argmax() == psf.size // 2
    assert (
        run(f"export --for huygens {OPTICS} --pixel 100nm --z-step 300nm --shape 6,14,10")[0] == 0
    )
    stack = dp.read_stack("psf.ome.tif")
    assert (stack.na, stack.wavelength, stack.spacing) == (1.2, 0.52, (0.3, 0.1, 0.1))
    assert np.allclose(stack.data, psf)


def test_export_of_the_phase(run):
    import imagecodecs

    assert run(f"export --for mirror --diameter 65 --zernike 6=50nm {OPTICS}")[0] == 0
    path = tifffile.imread("wavefront.tif")
    assert path[32, -1] == pytest.approx(0.05 * 6**0.5 * (64 / 65) ** 2) and path[0, 0] == 0
    assert run(f"export --for slm --diameter 65 --zernike 6=50nm --negate {OPTICS}")[0] == 0
    levels = imagecodecs.imread("phase.png")
    assert np.abs(np.exp(2j * np.pi * (levels / 256 + path / 0.52)) - 1).max() < 0.013
    status, text = run(f"export --for slm --z-range -1,1 {OPTICS}")
    assert status == 1 and "no use for --z-range" in text


@pytest.mark.slow
def test_the_negated_wavefront_corrects_an_index_mismatch():
    scope = microscope(1.2, 8.0)
    image = np.nan_to_num(dp.metrics.wavefront(scope, pixels=201))
    y, x = (2 * np.indices(image.shape) + 1) / 201 - 1
    inside, modes = np.hypot(y, x) <= 1, (1, 4, 11, 22, 37)
    basis = dp.zernike.zernike_basis(modes, x[inside], y[inside])
    correction = dp.Pupil(
        dict(zip(modes, -np.linalg.lstsq(basis.T, image[inside])[0], strict=True))
    )
    assert dp.metrics.strehl_ratio(scope) < 0.7 < 0.99 < dp.metrics.strehl_ratio(scope, correction)
