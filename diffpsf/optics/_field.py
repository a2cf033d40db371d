"""The vector field on the McCutchen pupil. Every method starts here."""

import numpy as np

from ..numerics._arrays import AnyArray, namespace
from ..numerics._trigonometry import phasor
from ._microscope import Microscope
from ._pupil import Pupil
from ._stratified import Rays, Transmission, fresnel, layer_path, trace_rays

_JONES = {"x": (1, 0), "y": (0, 1), "circular": (1, 1j)}


def pupil_field(scope: Microscope, pupil: Pupil, sx: AnyArray, sy: AnyArray) -> AnyArray:
    """`A(s) / sqrt(cos θ) · exp(ik [W + Φ])` at the points s = n_i sin θ (cos φ, sin φ).

    The aperture is the caller's business. The first axis of the result holds the components: x, y
    and z; those of x-polarized and then of y-polarized light if unpolarized; or one if scalar.
    """
    xp = namespace(sx)
    rays = trace_rays(scope, sx, sy)
    transmission = _corrected(fresnel(scope, rays), scope, pupil, rays)
    if scope.polarization == "scalar":
        components = [(transmission.s + transmission.p) / 2]
    else:
        bent = (_bend(scope, rays, *jones) for jones in _incident(scope, rays))
        fields = (_transmit(scope, rays, transmission, field) for field in bent)
        # By reciprocity, a dipole sends into each state what that state's field would drive in it.
        project = (lambda field: field) if scope.dipole is None else scope.dipole.project
        components = [component for field in fields for component in project(field)]
    aplanatic = xp.sqrt(scope.n_immersion / rays.z)
    return xp.stack(components) * (aplanatic * scalar_factor(scope, pupil, rays))


def scalar_factor(scope: Microscope, pupil: Pupil, rays: Rays) -> AnyArray:
    """What all components share: the pupil's own amplitude, and `exp(ik [W + Φ])`."""
    xp = namespace(rays.x)
    x, y, k = rays.x / scope.na, rays.y / scope.na, scope.wavenumber
    piston, path = layer_path(scope, rays)
    if pupil._shift is not None:
        path = path + pupil._shift[0] * rays.z - pupil._shift[1] * rays.y - pupil._shift[2] * rays.x
    turns = (path + pupil.wavefront(x, y)) / scope.wavelength
    phase = xp.exp(1j * k * piston) * xp.exp(-k * path.imag) * phasor(turns.real)
    return pupil.apodization(x, y) * phase


def distinct_components(scope: Microscope, field: AnyArray) -> AnyArray:
    """As few components as give the same intensity.

    Without tilt, the y part of x-polarized light equals the x part of y-polarized light.
    """
    if scope.polarization != "unpolarized" or scope.coverslip or scope.dipole:
        return field
    xp = namespace(field)
    return xp.concatenate([field[:1], 2**0.5 * field[1:2], field[2:3], field[4:]])


def _incident(scope: Microscope, rays: Rays) -> list[tuple[AnyArray, AnyArray]]:
    """The Jones vectors in the pupil, whose intensities add."""
    state = scope.polarization
    if state == "unpolarized":
        return [(0.5**0.5, 0.0), (0.0, 0.5**0.5)]
    if state in ("radial", "azimuthal"):
        xp = namespace(rays.x)
        radius = xp.sqrt(xp.where(rays.s2 > 0, rays.s2, 1.0))
        cos, sin = rays.x / radius, rays.y / radius
        return [(cos, sin) if state == "radial" else (-sin, cos)]
    jones = np.array(_JONES[state] if isinstance(state, str) else state)
    ex, ey = (jones / np.linalg.norm(jones)).tolist()
    return [(ex, ey)]


def _bend(scope: Microscope, rays: Rays, ex: AnyArray, ey: AnyArray) -> list[AnyArray]:
    """The objective turns the radial part of the field with the ray (the paper's Eq. 2)."""
    radial = (ex * rays.x + ey * rays.y) / scope.n_immersion
    loss = radial / (scope.n_immersion + rays.z)
    return [ex - loss * rays.x, ey - loss * rays.y, -radial]


def _transmit(
    scope: Microscope, rays: Rays, t: Transmission, field: list[AnyArray]
) -> list[AnyArray]:
    """The paper's Eq. 3 about the layers' normal, without the s and p unit vectors.

    Those are undefined at normal incidence, though the field is not.
    """
    ni, along = scope.n_immersion, rays.along
    normal_part = sum(e * n for e, n in zip(field, rays.normal, strict=True))
    on_normal = normal_part * (t.p * ni / scope.n_sample - t.s + t.split * along * along)
    on_ray = normal_part * t.split * along
    x, y, z = (
        t.s * e + on_normal * n - on_ray * s
        for e, n, s in zip(field, rays.normal, (rays.x, rays.y, rays.z), strict=True)
    )
    # The rays' third axis points at the objective, and the grid's away from it.
    return [x, y, -z]


def _corrected(t: Transmission, scope: Microscope, pupil: Pupil, rays: Rays) -> Transmission:
    if not (len(pupil.transmission_s) or len(pupil.transmission_p)):
        return t
    q2 = rays.q2

    def series_over_q2(terms: AnyArray) -> AnyArray:
        return sum(c * (q2 / scope.na**2) ** i for i, c in enumerate(terms)) / scope.na**2

    s, p = series_over_q2(pupil.transmission_s), series_over_q2(pupil.transmission_p)
    return Transmission(
        t.s * (1 + s * q2), t.p * (1 + p * q2), t.split * (1 + p * q2) + t.s * (p - s)
    )
