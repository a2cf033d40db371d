"""The trainable part of the pupil: Zernike modes, transmission, a pixelwise image and masks."""

from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._types import Numbers, Series  # array-likes, and Zernike coefficients by Noll index
from ..numerics._arrays import ArrayT, array_namespace, concrete_or_none, contract
from ..numerics._zernike import MAX_NOLL, noll_to_nm, zernike_basis
from ._checks import as_leaf
from ._masks import Mask

_SMOOTHING_SIGMA_PIXELS = 0.6


@final
class Pupil(eqx.Module):
    """Aberrations and losses beyond those of the microscope's layers (sample, coverslip and immersion).

    Only listed modes are trainable. To fit a mode from scratch, list it with the value zero.

    Args:
        zernike: The wavefront W, as `{Noll index: µm of optical path}`. Modes have unit RMS over the
            pupil, whose radius ρ is 1 at the NA. An array stands for Noll 1, 2, 3, ... The attribute
            `zernike` is one array of coefficients, for the increasing Noll indices in `modes`.
        amplitude: `{Noll index: a}` multiplies the field by `1 + Σ a Z`. The attribute
            `amplitude_modes` lists its Noll indices.
        transmission_s: `(c₁, c₂, ...)` multiplies Fresnel's t_s by `1 + c₁ρ² + c₂ρ⁴ + ...`, where ρ
            is taken about the layers' normal. There is no constant, because s and p cannot differ
            at normal incidence.
        transmission_p: The same series for Fresnel's t_p.
        pixelwise: A complex (y, x) image that multiplies the field, for phase masks. Its outer
            pixels are centred on ρ = ±1, and it is smoothed over about one pixel. The attribute
            holds its real and imaginary parts, stacked.
        masks: Any of `diffpsf.masks`, such as an annulus or a vortex, which multiply the field too.
    """

    zernike: Float[Array, " mode"]
    amplitude: Float[Array, " amplitude_mode"]
    transmission_s: Float[Array, " s_term"]
    transmission_p: Float[Array, " p_term"]
    pixelwise: Float[Array, "2 row column"] | None
    masks: tuple[Mask, ...]
    _shift: Float[Array, "3"] | None = eqx.field(repr=False)
    """The emitter's position, (z, y, x) in µm, if `shifted` has set one."""
    modes: tuple[int, ...] = eqx.field(static=True)
    amplitude_modes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        zernike: Series = (),
        amplitude: Series = (),
        transmission_s: Numbers = (),
        transmission_p: Numbers = (),
        pixelwise: Numbers | None = None,
        masks: Mask | Iterable[Mask] = (),
    ) -> None:
        self.modes, self.zernike = _as_series("zernike", zernike)
        self.amplitude_modes, self.amplitude = _as_series("amplitude", amplitude)
        self.transmission_s = _as_vector("transmission_s", transmission_s)
        self.transmission_p = _as_vector("transmission_p", transmission_p)
        self.pixelwise = None if pixelwise is None else _as_image(pixelwise)
        self.masks, self._shift = (masks,) if isinstance(masks, Mask) else tuple(masks), None
        if not all(isinstance(mask, Mask) for mask in self.masks):
            raise ValueError("masks must come from dp.masks. Give an image with `pixelwise=`.")
        if (values := concrete_or_none(self.zernike)) is not None and np.any(np.abs(values) >= 10):
            worst = int(np.argmax(np.abs(values)))
            given = f"zernike[{self.modes[worst]}]={values[worst]:g}"
            raise ValueError(f"{given} is in µm; did you mean {values[worst] / 1000:g}?")

    @property
    def asymmetric_modes(self) -> tuple[int, ...]:
        """The listed modes, of phase or amplitude, that vary with the azimuth."""
        return tuple(sorted({j for j in self.modes + self.amplitude_modes if noll_to_nm(j)[1]}))

    @property
    def steps(self) -> list[Float[Array, ""]]:
        """The radii ρ at which a mask jumps."""
        return [step for mask in self.masks for step in mask.steps]

    def replace(self, **changes: Any) -> "Pupil":
        """Return this pupil with some of its constructor's arguments changed.

        An array as long as `zernike` or `amplitude` holds new values for the modes that are listed, so
        `pupil.replace(zernike=2 * pupil.zernike)` doubles the wavefront. Likewise `pixelwise` may be
        stacked as the attribute is.
        """
        for name, modes in (("zernike", self.modes), ("amplitude", self.amplitude_modes)):
            if (series := changes.get(name)) is not None and not isinstance(series, Mapping):
                values = _as_vector(name, series)
                changes[name] = _by_mode(modes, values) if len(values) == len(modes) else values
        if np.shape(stacked := changes.get("pixelwise", ()))[:-2] == (2,):
            changes["pixelwise"] = stacked[0] + 1j * stacked[1]
        image = self.pixelwise
        arguments = {
            "zernike": _by_mode(self.modes, self.zernike),
            "amplitude": _by_mode(self.amplitude_modes, self.amplitude),
            "transmission_s": self.transmission_s,
            "transmission_p": self.transmission_p,
            "pixelwise": None if image is None else image[0] + 1j * image[1],
            "masks": self.masks,
        }
        pupil = Pupil(**arguments | changes)
        return pupil if self._shift is None else pupil.shifted(self._shift)

    def with_modes(self, modes: Iterable[int]) -> "Pupil":
        """Return this pupil with further Zernike modes listed at zero, so that they can be trained."""
        listed = _by_mode(self.modes, self.zernike)
        return self.replace(zernike=dict.fromkeys(modes, 0.0) | listed)

    def shifted(self, position: Numbers) -> "Pupil":
        """Return this pupil with the phase ramp of an emitter at `position`, (z, y, x) in µm."""
        shift = as_leaf("position", position, shape=(3,))
        return eqx.tree_at(lambda pupil: pupil._shift, self, shift, is_leaf=lambda x: x is None)

    def wavefront(self, x: Array | np.ndarray, y: Array | np.ndarray) -> Array:
        """Return the Zernike wavefront in µm at points of the unit disc."""
        return _sum_modes(self.modes, self.zernike, x, y)

    def apodization(self, x: Array | np.ndarray, y: Array | np.ndarray) -> Array:
        """Return the product of the amplitude, masks and pixelwise image at points of the unit disc."""
        factor = 1 + _sum_modes(self.amplitude_modes, self.amplitude, x, y)
        for mask in self.masks:
            factor = factor * mask(x, y)
        if self.pixelwise is None:
            return factor
        _, rows, columns = self.pixelwise.shape
        along_x = contract("cji,...i->c...j", self.pixelwise, pixel_weights(columns, x))
        real, imaginary = (along_x * pixel_weights(rows, y)).sum(axis=-1)
        return factor * (real + 1j * imaginary)


def pixel_weights(count: int, position: ArrayT) -> Float[ArrayT, "*points pixel"]:
    """Return the weights that interpolate `count` pixels, which span [−1, 1], at each position.

    The kernel is Gaussian because any kink would end the exponential convergence of the quadratures.
    """
    xp = array_namespace(position)
    distance = (xp.clip(position, -1.2, 1.2)[..., None] + 1) * (count - 1) / 2 - np.arange(count)
    exponent = -0.5 * (distance / _SMOOTHING_SIGMA_PIXELS) ** 2
    weights = xp.exp(exponent - exponent.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def _by_mode(modes: tuple[int, ...], values: Array) -> dict[int, ArrayLike]:
    """Pair modes with values. Concrete values are unpacked by NumPy, so that nothing compiles."""
    traced = isinstance(values, jax.core.Tracer)
    return dict(zip(modes, values if traced else np.asarray(values), strict=True))


def _as_image(pixelwise: Numbers) -> Float[Array, "2 row column"]:
    image = array_namespace(pixelwise).asarray(pixelwise)
    if image.ndim != 2 or min(image.shape) < 2:
        remedy = "give a complex image, such as exp(1j * phase)"
        raise ValueError(f"pixelwise has shape {image.shape}; {remedy}.")
    return as_leaf("pixelwise", [image.real, image.imag], shape=None)


def _sum_modes(modes: tuple[int, ...], weights: Array, x: ArrayT, y: ArrayT) -> Array:
    if array_namespace(weights, x) is np:
        # In NumPy the weights are concrete and mostly zero, so skipping those modes saves time.
        modes, weights = tuple(np.compress(weights != 0, modes).tolist()), weights[weights != 0]
    if not modes:
        return array_namespace(x).zeros_like(x)
    return contract("j,j...->...", weights, zernike_basis(modes, x, y))


def _as_vector(name: str, values: object) -> Float[Array, " term"]:
    leaf = as_leaf(name, values, shape=None)
    if leaf.ndim != 1:
        problem = f"{name} must hold one number per term, but has shape {leaf.shape}"
        raise ValueError(f"{problem}. To batch pupils, use jax.vmap.")
    return leaf


def _as_series(name: str, series: Series) -> tuple[tuple[int, ...], Array]:
    if not isinstance(series, Mapping):
        leaf = _as_vector(name, () if series is None else series)
        return as_modes(name, range(1, len(leaf) + 1)), leaf
    modes = as_modes(name, series)
    by_mode = {int(key): value for key, value in series.items()}
    return modes, _as_vector(name, [by_mode[j] for j in modes])


def as_modes(name: str, keys: Iterable[int | str]) -> tuple[int, ...]:
    """Check and sort Noll indices. Strings of digits are accepted, since JSON writes keys that way."""
    for key in keys:
        if not str(key).isdecimal() or not 1 <= int(key) <= MAX_NOLL:
            raise ValueError(
                f"{name} has the mode {key!r}; use Noll indices from 1 to {MAX_NOLL}, "
                "such as 5 and 6 for astigmatism, 7 and 8 for coma, 11 for spherical."
            )
    return tuple(sorted({int(key) for key in keys}))
