"""A first estimate of the pupil, good enough that the fit ends in the right minimum.

Strong aberrations trap a descent over a few Zernike modes. A descent over every pupil pixel's
complex value seldom gets trapped, because amplitude can pass through zero where phase cannot
unwrap. So a cheap scalar model is fitted that way first, and the free parameters are then read off
the slopes of its phase.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize

from ...inference._observations import Measurement
from ...numerics._arrays import abs2, centred
from ...numerics._leaves import named_leaves, with_leaves
from ...optics._field import pupil_field, scalar_factor
from ...optics._microscope import Microscope
from ...optics._pupil import Pupil, pixel_weights
from ...optics._stratified import layer_path, mean_focus, trace_rays
from ..detect._windows import Window

_PLANES, _PLANES_IF_DIM = 11, 31
_GOOD_ENOUGH = 0.08
"""The share of the loss that a scalar model in the right basin leaves, beyond the noise."""
_LEAST_EFFECT = 0.005
"""In rad², of a change by one prior width."""
_PIXELWISE = "pupil.pixelwise"
_LAYERS = ("microscope.coverslip.tilt", "microscope.coverslip.thickness", "microscope.depth")
STARTED_LEAVES = ("pupil.zernike", *_LAYERS, _PIXELWISE)


class Optics(NamedTuple):
    """On the host. Its leaves have the same names as a method's."""

    microscope: Microscope
    pupil: Pupil


class Start(NamedTuple):
    optics: Optics
    shift: np.ndarray
    """From the spot to the bead, (z, y, x) in µm."""


class _ScalarModel:
    """|∬ P exp(...)|² on some planes of the window, by matrix Fourier transforms in NumPy.

    It is raised to a `power`, which is near 2 for a scanned focus.
    """

    def __init__(
        self,
        optics: Optics,
        window: Window,
        data: Measurement,
        pixel: tuple,
        focus: float,
        power: float,
    ) -> None:
        scope, k = optics.microscope, float(optics.microscope.wavenumber)
        kept = np.flatnonzero(data.usable.any(axis=(1, 2)))
        level = np.median((data.photons + data.read_variance)[data.usable])
        bright = np.max(data.photons * data.usable) > 20 * level
        wanted = _PLANES if bright else _PLANES_IF_DIM
        planes = kept[np.unique(np.linspace(0, len(kept) - 1, wanted).round().astype(int))]
        z = window.z[planes] - window.spot.position[0] + focus
        y, x = (centred(n) * step for n, step in zip(data.photons.shape[1:], pixel, strict=True))

        # The pupil's step is fine enough that most defocused light does not wrap into the window.
        rim, width = float(scope.rim), max(np.ptp(y), np.ptp(x))
        cone = np.ptp(z) / 2 * min(rim / np.sqrt(scope.n_immersion**2 - rim**2), 2.0)
        period = min(max(1.2 * width, width / 2 + cone + 1), 2 * width)
        count = max(int(2 * rim * period / scope.wavelength), 32)
        s = rim * ((np.arange(count) + 0.5) * 2 / count - 1)
        self.inside = np.hypot(s[:, None], s) < rim
        self.sx, self.sy = (a[self.inside] for a in np.meshgrid(s, s))
        self.rays = trace_rays(scope, self.sx, self.sy)
        self.defocus = np.exp(-1j * k * z[:, None] * self.rays.z).astype(np.complex64)
        self.along_y, self.along_x = (
            (
                np.exp(1j * k * np.outer(v, s)) * np.sqrt(step * (s[1] - s[0]) / scope.wavelength)
            ).astype(np.complex64)
            for v, step in zip((y, x), pixel, strict=True)
        )

        photons, self.weight = data.photons[planes], data.usable[planes].astype(np.float32)
        background = _background(photons, self.weight, np.hypot(y[:, None], x))
        signal = (photons - background) * self.weight
        self.flux = max(float(np.quantile(signal.sum(axis=(1, 2)), 0.75)), float(signal.max()))
        # So that a pupil of unit norm gives about the data's peak, whatever the power.
        perfect = np.pi * (rim / scope.wavelength) ** 2 * pixel[0] * pixel[1]
        self.power, self.gain = power, float((0.3 * perfect) ** (1 - power))
        # A floor under the background stops faint rings, where the model is worst, from ruling.
        floor = np.maximum(background + data.read_variance[planes], 0) + 1e-3 * signal.max()
        self.floor = (floor / self.flux).astype(np.float32)
        # The quarter photon undoes the bias that noise gives a square root.
        self.root = np.sqrt(np.maximum(signal + floor + 0.25, 0) / self.flux).astype(np.float32)
        variance = np.maximum(photons + data.read_variance[planes], 0) / np.maximum(
            signal + floor, floor / 2
        )
        self.noise = float(np.sum(self.weight * variance)) / 4 / self.flux / len(planes)
        # A background that fades or slopes may hold more light than a dim bead, and would be taken
        # for its defocused image. So whatever such a background can explain does not count.
        trends = np.broadcast_arrays(1.0, z[:, None, None], y[:, None], x)
        typical = ndimage.uniform_filter(self.root, 3, axes=(1, 2))
        changes = np.reshape(trends * (self.weight / np.maximum(typical, 1e-20)), (4, -1))
        self.backgrounds = linalg.orth(changes.T).T.astype(np.float32)

    def loss(self, pupil: np.ndarray) -> tuple[float, np.ndarray]:
        """The squared error of the root intensity per plane, and its gradient by the pupil."""
        planes = np.zeros((len(self.defocus), *self.inside.shape), np.complex64)
        planes[:, self.inside] = pupil.astype(np.complex64) * self.defocus
        field = self.along_y @ planes @ self.along_x.T
        light = abs2(field)
        slope = 1.0 if self.power == 1 else self.gain * light ** np.float32(self.power - 1)
        root = np.sqrt(light * slope + self.floor)
        error = (root - self.root) * self.weight
        error -= (self.backgrounds @ error.ravel() @ self.backgrounds).reshape(error.shape)
        back = (
            self.along_y.conj().T
            @ (field * (self.power * slope * error / root))
            @ self.along_x.conj()
        )
        gradient = 2 * (back[:, self.inside] * self.defocus.conj()).mean(axis=0)
        return float(np.sum(error**2, dtype=float)) / len(planes), gradient.astype(complex)


def _background(photons: np.ndarray, weight: np.ndarray, radius: np.ndarray) -> float:
    """The level of the window's outer half, in the planes that throw the least light there."""
    outer = weight * (radius >= np.median(radius[weight.any(axis=0)]))
    pixels = outer.sum(axis=(1, 2))
    return float(
        np.quantile((photons * outer).sum(axis=(1, 2))[pixels > 0] / pixels[pixels > 0], 0.15)
    )


def _minimise(loss: Callable, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    options = {"maxiter": steps, "ftol": 2e-6, "gtol": 0}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return float(found.fun), found.x


def estimate_start(
    optics: Optics,
    widths: dict[str, np.ndarray],
    window: Window,
    data: Measurement,
    pixel: tuple,
    power: float,
) -> Start:
    """Fit the scalar model to one bead, under a prior of these `widths` on the free leaves."""
    focus = mean_focus(optics.microscope)
    model = _ScalarModel(optics, window, data, pixel, focus, power)
    size = np.sqrt(abs2(pupil_field(*optics, model.sx, model.sy)).sum(axis=0))
    known = size / np.linalg.norm(size) * np.exp(1j * np.angle(scalar_factor(*optics, model.rays)))
    movers = {name: width for name, width in widths.items() if name != _PIXELWISE}
    basis, scale = _phase_basis(optics, movers, model)

    # Coordinates in which each unit is a radian RMS, and degenerate directions stay put.
    weight = abs2(known)
    basis = basis - (basis @ weight)[:, None]
    values, vectors = np.linalg.eigh((basis * weight) @ basis.T)
    to_values = vectors[:, values > _LEAST_EFFECT] / np.sqrt(values[values > _LEAST_EFFECT])
    modes = to_values.T @ basis
    # The loss is the negative log likelihood over twice the photons of all its planes.
    stiffness = to_values[3:].T @ to_values[3:] / (2 * model.flux * len(model.defocus))

    def by_modes(u: np.ndarray) -> tuple[float, np.ndarray]:
        pupil = known * np.exp(np.clip(u[0], -5, 5) + 1j * (u[1:] @ modes))
        value, gradient = model.loss(pupil)
        change = gradient * pupil.conj()
        pull = stiffness @ u[1:]
        return value + float(pull @ u[1:]) / 2, np.append(
            change.real.sum(), modes @ change.imag + pull
        )

    def by_pixels(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = model.loss(u.view(complex))
        return value, gradient.view(float)

    def pupil_of(u: np.ndarray) -> np.ndarray:
        return known * np.exp(1j * u[1:] @ modes)

    def retrieve(pupil: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        value, found = _minimise(by_pixels, pupil.view(float), steps)
        return value, found.view(complex)

    zero, rng = np.zeros(len(modes) + 1), np.random.default_rng(0)
    scatter = [rng.normal(size=len(zero)) * 2 / len(zero) ** 0.5 for _ in range(4)]
    if _PIXELWISE in widths:
        found = min((retrieve(pupil_of(u), 60) for u in (zero, *scatter)), key=lambda f: f[0])
        return _as_pixelwise(optics, model, found[1], known, focus)

    def candidates() -> Iterator[np.ndarray]:
        # Long descents fit the noise, and short ones miss strong aberrations, so try each length.
        for origin in (zero, None, *scatter[:2]):
            pupil = pupil_of(best[1] if origin is None else origin)
            for steps in (6, 6, 12, 24):
                pupil = retrieve(pupil, steps)[1]
                yield np.append(0, _fit_slopes(pupil * known.conj(), modes, model.inside))

    best, signal = _minimise(by_modes, zero, 15), model.loss(0 * known)[0] - model.noise
    for tried, guess in enumerate(candidates()):
        best = min(best, _minimise(by_modes, guess, 15), key=lambda found: found[0])
        if best[0] - model.noise < _GOOD_ENOUGH * (1 + tried // 4) * signal:
            break
    best = _minimise(by_modes, best[1], 15)
    change = scale * (to_values @ best[1][1:])
    found = _moved(optics, movers, change[3:])
    return Start(found, change[:3] - [focus, 0, 0])


def _moved(optics: Optics, widths: dict[str, np.ndarray], change: np.ndarray) -> Optics:
    """With a change of the leaves that `widths` names, which holds them one after the other."""
    leaves = named_leaves(optics)
    parts = np.split(change, np.cumsum([w.size for w in widths.values()], dtype=int))
    pairs = zip(widths, parts, strict=False)
    return with_leaves(
        optics, {name: leaves[name] + part.reshape(leaves[name].shape) for name, part in pairs}
    )


def _phase_basis(
    optics: Optics, widths: dict[str, np.ndarray], model: _ScalarModel
) -> tuple[np.ndarray, ...]:
    """The phase that moving the bead, or a free parameter, by its `scale` adds; and those scales."""
    scope = optics.microscope

    def path(change: np.ndarray) -> np.ndarray:
        scope, pupil = _moved(optics, widths, change)
        layers = layer_path(scope, trace_rays(scope, model.sx, model.sy))[1].real
        return layers + pupil.wavefront(model.sx / scope.na, model.sy / scope.na)

    scale = np.concatenate([np.zeros(0), *map(np.ravel, widths.values())])
    here = path(0 * scale)
    slopes = [(path(step) - here) / 1e-3 for step in np.diag(1e-3 * scale)]
    unit = 10 / scope.cutoff[0]
    position = [unit * model.rays.z, -unit * model.sy, -unit * model.sx]
    return scope.wavenumber * np.array(position + slopes), np.append([unit] * 3, scale)


def _fit_slopes(pupil: np.ndarray, modes: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Fit the modes to the phase steps between neighbouring pixels, which need no unwrapping."""
    index = np.full(inside.shape, -1)
    index[inside] = np.arange(len(pupil))
    pairs = np.concatenate([[index[1:], index[:-1]], [index.T[1:], index.T[:-1]]], 1).reshape(2, -1)
    a, b = pairs[:, (pairs >= 0).all(axis=0)]
    steps, design = pupil[a] * pupil[b].conj(), modes[:, a] - modes[:, b]
    found = np.zeros(len(modes))
    for _ in range(6):
        rest = np.angle(steps * np.exp(-1j * found @ design))
        weighted = design * np.abs(steps) / (1 + (rest / 0.5) ** 2)
        found += np.linalg.lstsq(weighted @ design.T, weighted @ rest, rcond=1e-8)[0]
    return found


def _as_pixelwise(
    optics: Optics, model: _ScalarModel, retrieved: np.ndarray, known: np.ndarray, focus: float
) -> Start:
    """Put the retrieved pupil, less the tilt that the bead's position explains, into the image."""
    scope, pupil = optics
    ratio = retrieved * known.conj() / (abs2(known) + 0.01 * abs2(known).mean())
    tilts = -scope.wavenumber * np.array([model.sy, model.sx])
    shift = _fit_slopes(ratio, tilts, model.inside)
    ratio = ratio * np.exp(-1j * shift @ tilts)

    assert pupil.pixelwise is not None
    _, rows, columns = pupil.pixelwise.shape
    y, x = pixel_weights(rows, model.sy / scope.na), pixel_weights(columns, model.sx / scope.na)
    design = (y[:, :, None] * x[:, None]).reshape(len(ratio), -1)
    before = design @ (pupil.pixelwise[0] + 1j * pupil.pixelwise[1]).ravel()
    wanted = ratio * np.exp(1j * np.angle(before)) / np.sqrt(abs2(ratio).mean())
    image = np.linalg.solve(design.T @ design + 0.01 * np.eye(rows * columns), design.T @ wanted)
    found = with_leaves(optics, {_PIXELWISE: np.reshape([image.real, image.imag], (2, rows, -1))})
    return Start(found, np.array([-focus, *shift]))
