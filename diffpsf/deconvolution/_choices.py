"""Choosing, from the image itself, whatever the user has left open."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._types import Progress
from ..imaging._convolve import Shape
from ..numerics._programs import make_room_to_compile
from ..optics._pupil import Pupil
from ._haze import POOR_FIT
from ._noise import Noise, estimate_background, iterations_for, measure_noise
from ._psf_on_image import Optics, Psfs, Spacing, block_factors, psfs_for
from ._recipe import UNCHANGED, Recipe
from ._refinement import describe, refined, with_refined_pupil
from ._richardson_lucy import best_iterations
from ._tiles import Tiling
from ._validation import best_smoothing
from ._volume import Volume
from .learned._network import DeconvolutionNetwork

_SAMPLE = (48, 128, 128)
"""The part of a volume on which the noise is measured."""
_TRIAL = (24, 64, 64)
"""The part on which weights of smoothing are tried."""
_BYTES_PER_BLOCK, _LEAST_MEMORY = 100, 1e8
_FOR_EDGES, _MOST_SMOOTHED = 15, 110
"""The further iterations that sharp structures take, and the most before smooth ones suffer."""
_FAINTEST = 1.0
"""The least signal to noise that a network gets. In less, it would find spots in the noise."""
_MOST_UNSMOOTHED = 60
"""A real image's PSF is never exact, and its errors break smooth regions into grains after that."""


class Settings(NamedTuple):
    """The arguments of `deconvolve_file` by these names. None is left to the data."""

    iterations: int | None = None
    background: float | None = None
    tv: float = 0.0
    smoothing: float | None = None
    psf_shape: Shape | None = None
    refine: bool = False
    memory: float = 4e9
    network: DeconvolutionNetwork | None = None


class Choice(NamedTuple):
    """A recipe, the pupil and the whole PSF that it is for, and each decision in words."""

    recipe: Recipe
    pupil: Pupil | None
    psf_shape: Shape
    notes: dict[str, str]
    haze: np.ndarray | None = None
    """That of the volume, if it had to be worked out."""


class _Survey(NamedTuple):
    """A volume at a glance: binned, and in its brightest part."""

    volume: Volume
    factors: Shape
    overview: np.ndarray
    sample: np.ndarray
    background: float
    noise: Noise

    @classmethod
    def of(cls, volume: Volume, factors: Shape, background: float | None) -> "_Survey":
        overview = volume.binned(factors)
        if np.isnan(overview).all():
            raise ValueError("No voxel of the image was measured. Check the image and its mask.")
        sample = volume.read(volume.brightest(overview, factors, _SAMPLE))
        level = estimate_background(overview, sample) if background is None else background
        return cls(volume, factors, overview, sample, level, measure_noise(sample, level))

    def with_background(self, level: float) -> "_Survey":
        return self._replace(background=level, noise=measure_noise(self.sample, level))

    def recipe(self, psfs: Psfs, spacing: Spacing) -> Recipe:
        """With the first guess at the smoothing."""
        kernels, planes, cone = psfs
        weights = self.noise.smoothing * _shares(spacing, self.volume.shape)
        level, pedestal = self.background, self.noise.pedestal
        return Recipe(
            kernels,
            planes,
            iterations_for(self.noise.smoothing),
            level,
            pedestal,
            0.0,
            weights,
            False,
            tuple(cone or ()),
            (),
            tuple(self.noise),
        )


def _shares(spacing: Spacing, shape: Shape) -> np.ndarray:
    """Of the smoothing, by axis. Per voxel, a slope along a longer step is a gentler one."""
    return np.minimum(min(spacing[1:]) / np.abs(spacing), 1) ** 2 * (np.array(shape) > 1)


def unchanged(reason: str) -> Choice:
    return Choice(UNCHANGED, None, (1, 1, 1), {"copied": f"unchanged, since {reason}"})


def network_recipe(volume: Volume, optics: Optics, psfs: Psfs, factors: Shape) -> Recipe:
    """The one from whose features a network learns."""
    return _Survey.of(volume, factors, None).recipe(psfs, optics.spacing)


def choose(
    raw: Volume, psf: Optics | np.ndarray, spacing: Spacing, given: Settings, report: Progress
) -> Choice:
    """`psf` is optics, or a kernel on the volume's voxels."""
    make_room_to_compile()
    fill, optics = raw.has_fill(), psf if isinstance(psf, Optics) else None
    notes = {"unmeasured": "patches of zeros are left out"} if fill else {}
    if given.network is not None:
        given.network.check(optics, given._asdict())
    plain = given.iterations is not None and (optics is None or given.psf_shape is not None)
    if plain:
        given = given._replace(background=given.background or 0.0, smoothing=given.smoothing or 0.0)
    most = int(max(given.memory, _LEAST_MEMORY) / _BYTES_PER_BLOCK)
    factors = (1, 4, 4) if optics is None else block_factors(optics, raw.shape, most)
    volume = raw.without_fill() if fill else raw
    survey = None if plain and not given.refine else _Survey.of(volume, factors, given.background)
    if given.refine and optics is not None and survey is not None:
        stated, optics = optics, _refine(survey, optics, given.psf_shape if plain else None, report)
        notes["refined"] = describe(optics, stated)

    report("Computing the PSF", 0.0)
    psfs = (
        (np.asarray(psf)[None], np.zeros(1), None)
        if optics is None
        else psfs_for(optics, raw.shape, given.psf_shape, factors)
    )
    (kernels, planes, cone), haze = psfs, None
    if plain or survey is None:
        level, weights = (
            given.background or 0.0,
            (given.smoothing or 0) * _shares(spacing, raw.shape),
        )
        recipe = Recipe(
            kernels, planes, given.iterations or 0, level, level, given.tv, weights, fill
        )
    else:
        if cone is not None and given.background is None:
            report("Estimating the background", 0.0)
            level, misfit = cone.background(
                survey.overview, survey.background, survey.noise.pedestal
            )
            survey = survey.with_background(level)
            if misfit > 2 * POOR_FIT:
                cure = "" if given.refine else "; try --refine, or --n-sample"
                notes["misfit"] = f"the PSF leaves {misfit:.0%} of the light unexplained{cure}"
        recipe = dataclasses.replace(survey.recipe(psfs, spacing), tv=given.tv, fill=fill)
        haze, scale = recipe.far_field(raw)
        recipe = dataclasses.replace(recipe, scale=scale)
        recipe = _tuned(recipe, raw, haze, survey, _shares(spacing, raw.shape), given, report)

    shape = kernels.shape[1:]
    if cone is not None:
        shape = tuple((np.subtract(cone.whole.shape[1:], 1) * factors + 1).tolist())
    notes = _psf_notes(recipe, shape, optics) | _solver_notes(recipe, given) | notes
    return Choice(recipe, optics and optics.pupil, shape, notes, haze)


def _refine(survey: _Survey, optics: Optics, shape: Shape | None, report: Progress) -> Optics:
    if optics.modality.name != "widefield":
        raise ValueError("Refining needs widefield optics or a saved widefield fit.")
    if shape is not None:
        return with_refined_pupil(survey.sample, optics, shape, survey.background, report)[0]
    return refined(survey.volume, survey.sample, optics, survey.background, survey.noise, report)


def _tuned(
    recipe: Recipe,
    raw: Volume,
    haze: np.ndarray,
    survey: _Survey,
    shares: np.ndarray,
    given: Settings,
    report: Progress,
) -> Recipe:
    """With its smoothing and its iterations."""
    if given.network is not None and survey.noise.ratio >= _FAINTEST:
        weights = tuple(map(np.asarray, given.network.weights))
        return dataclasses.replace(recipe, network=weights)

    def part(box: Shape) -> dict:
        return recipe.problem(raw, raw.brightest(survey.overview, survey.factors, box), haze)[0]

    smoothing = given.smoothing or 0.0
    if given.smoothing is None and not given.tv:
        report("Choosing the smoothing", 0.0)
        smoothing = best_smoothing(part(_TRIAL), shares, survey.noise)
    if not (
        count := given.iterations
        or (min(iterations_for(smoothing) + _FOR_EDGES, _MOST_SMOOTHED) if smoothing else 0)
    ):
        report("Choosing the iterations", 0.0)
        box = map(min, _SAMPLE, Tiling.plan(raw.shape, recipe.reach, int(given.memory)).window)
        count = best_iterations(**part(tuple(box)), tv=given.tv, most=_MOST_UNSMOOTHED)
    return dataclasses.replace(recipe, iterations=count, smoothing=smoothing * shares)


def _psf_notes(recipe: Recipe, shape: Shape, optics: Optics | None) -> dict[str, str]:
    size = "×".join(map(str, shape)) + " voxels"
    if optics is None:
        return {"PSF": f"as sampled, {size}"}
    colour = f"{optics.modality.name} at {1e3 * float(optics.scope.wavelength):.0f} nm"
    notes = {
        "PSF": f"{colour}, {size}" + " (the whole defocus cone; --psf-shape)" * bool(recipe.cone)
    }
    if len(recipe.planes) > 1:
        first, last = optics.depths(recipe.planes[[0, -1]])
        scale = abs((last - first) / (np.ptp(recipe.planes) * optics.spacing[0]))
        notes["depth"] = (
            f"{len(recipe.planes)} PSFs from {first:.1f} to {last:.1f} µm deep, with the coverslip "
            f"in plane {optics.coverslip_plane:.4g} (--coverslip-plane)"
        )
        notes["z step"] = (
            f"the stage's; in the sample, the planes lie {scale:.3f} times as far apart"
        )
    return notes


def _solver_notes(recipe: Recipe, given: Settings) -> dict[str, str]:
    def source(name: str, reason: str) -> str:
        return "" if getattr(given, name) is not None else f" ({reason}; --{name})"

    notes = {"background": f"{recipe.background:.5g}" + source("background", "estimated")}
    if recipe.noise:
        notes["signal to noise"] = f"{Noise(*recipe.noise).ratio:.3g}"
    if recipe.network:
        return notes | {"solver": f"{recipe.iterations} iterations, and then the network"}
    weight = float(recipe.smoothing.max())
    notes |= (
        {"network": "not used, since the image is hardly more than noise"} if given.network else {}
    )
    notes["smoothing"] = f"{weight:.2g}" + source("smoothing", "from the noise") * bool(weight)
    notes |= {"total variation": f"{given.tv:g}"} if given.tv else {}
    return notes | {"iterations": f"{recipe.iterations}" + source("iterations", "from the noise")}
