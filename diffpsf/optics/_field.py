"""The vector field on the McCutchen pupil (the cap of plane waves that the objective collects).

Every method of computing a PSF starts here. Equation numbers refer to Miora et al., "Calculating point
spread functions: methods, pitfalls and solutions". The layers are the media between objective and
emitter, which tilt with the coverslip. A ray is n_immersion times a unit vector, and `s2` and `q2` are
its squared parts perpendicular to the optical axis and to the layers' `normal`.
"""

import numpy as np
from jaxtyping import Array, Complex

from ..numerics._arrays import ArrayT, array_namespace
from ..numerics._trigonometry import phasor
from ._microscope import Microscope
from ._pupil import Pupil
from ._stratified import PerRay, Rays, Transmission, fresnel, layer_path, trace_rays

_JONES = {"x": (1, 0), "y": (0, 1), "circular": (1, 1j)}


def pupil_field(
    scope: Microscope, pupil: Pupil, sx: ArrayT, sy: ArrayT
) -> Complex[ArrayT, "component *points"]:
    """Return `A(s) / sqrt(cos θ) · exp(ik [W + Φ])` at the points s = n_immersion sin θ (cos φ, sin φ).

    A is the vector amplitude, W the pupil's wavefront and Φ the layers' optical path. The caller must
    apply the aperture. The components are x, y and z. Unpolarized light has six, those of x-polarized
    and then of y-polarized light, and scalar light has one.
    """
    xp, rays = array_namespace(sx), trace_rays(scope, sx, sy)
    transmission = _apply_series(fresnel(scope, rays), scope, pupil, rays)
    if scope.polarization == "scalar":
        components = [(transmission.s + transmission.p) / 2]
    else:
        bent = (_bend(scope, rays, *jones) for jones in _jones_vectors(scope, rays))
        fields = (_transmit(scope, rays, transmission, field) for field in bent)
        # By reciprocity, a dipole emits into a polarization as strongly as that field would excite it.
        project = (lambda field: field) if scope.dipole is None else scope.dipole.project
        components = [component for field in fields for component in project(field)]
    aplanatic = xp.sqrt(scope.n_immersion / rays.z)
    return xp.stack(components) * (aplanatic * scalar_factor(scope, pupil, rays))


def scalar_factor(scope: Microscope, pupil: Pupil, rays: Rays[ArrayT]) -> ArrayT:
    """Return the factor common to all components: the apodization times `exp(ik [W + Φ])`."""
    xp = array_namespace(rays.x)
    x, y, k = rays.x / scope.na, rays.y / scope.na, scope.wavenumber
    piston, path = layer_path(scope, rays)  # Φ in µm: its constant part, and the complex rest
    if (emitter := pupil._shift) is not None:  # The emitter's position, (z, y, x) in µm.
        path = path + emitter[0] * rays.z - emitter[1] * rays.y - emitter[2] * rays.x
    turns = (path + pupil.wavefront(x, y)) / scope.wavelength  # `phasor(t)` is exp(2πi t).
    phase = xp.exp(1j * k * piston) * xp.exp(-k * xp.imag(path)) * phasor(xp.real(turns))
    return pupil.apodization(x, y) * phase


def distinct_components(scope: Microscope, field: ArrayT) -> ArrayT:
    """Reduce a `pupil_field` to as few components as give the same intensity."""
    if scope.polarization != "unpolarized" or scope.coverslip or scope.dipole:
        return field  # A coverslip may be tilted, and a dipole emitter has its own orientation.
    # By symmetry, the y part of x-polarized light equals the x part of y-polarized light.
    parts = [field[:1], 2**0.5 * field[1:2], field[2:3], field[4:]]
    return array_namespace(field).concatenate(parts)


def _jones_vectors(scope: Microscope, rays: Rays) -> list[tuple[PerRay, PerRay]]:
    """Return the incident Jones vectors, which are mutually incoherent."""
    state = scope.polarization
    if state == "unpolarized":
        return [(0.5**0.5, 0.0), (0.0, 0.5**0.5)]
    if state in ("radial", "azimuthal"):
        xp = array_namespace(rays.x)
        radius = xp.sqrt(xp.where(rays.s2 > 0, rays.s2, 1.0))
        cos, sin = rays.x / radius, rays.y / radius
        return [(cos, sin) if state == "radial" else (-sin, cos)]
    jones = np.array(_JONES[state] if isinstance(state, str) else state)
    ex, ey = (jones / np.linalg.norm(jones)).tolist()
    return [(ex, ey)]


def _bend(scope: Microscope, rays: Rays, ex: PerRay, ey: PerRay) -> list[PerRay]:
    """Return the field after the objective, which turns the radial part with the ray (Eq. 2)."""
    radial = (ex * rays.x + ey * rays.y) / scope.n_immersion
    loss = radial / (scope.n_immersion + rays.z)
    return [ex - loss * rays.x, ey - loss * rays.y, -radial]


def _transmit(scope: Microscope, rays: Rays, t: Transmission, field: list[PerRay]) -> list[PerRay]:
    """Return the field in the sample (Eq. 3, taken about the layers' normal)."""
    # This form avoids the s and p unit vectors, which are undefined at normal incidence. `t.s` and `t.p`
    # are Fresnel's coefficients, and `t.difference` is (p cos θ_sample / cos θ_immersion − s) / q².
    ni, along = scope.n_immersion, rays.along_normal
    normal_part = sum(e * n for e, n in zip(field, rays.normal, strict=True))
    on_normal = normal_part * (t.p * ni / scope.n_sample - t.s + t.difference * along * along)
    on_ray = normal_part * t.difference * along
    per_axis = zip(field, rays.normal, (rays.x, rays.y, rays.z), strict=True)
    x, y, z = (t.s * e + on_normal * n - on_ray * s for e, n, s in per_axis)
    # The rays' z axis points towards the objective, whereas the grid's z axis points away from it.
    return [x, y, -z]


def _apply_series(t: Transmission, scope: Microscope, pupil: Pupil, rays: Rays) -> Transmission:
    """Multiply Fresnel's coefficients by the pupil's corrections, power series in q² / NA²."""
    if not (len(pupil.transmission_s) or len(pupil.transmission_p)):
        return t
    q2 = rays.q2

    def series_over_q2(terms: Array) -> Array | float:
        return sum(c * (q2 / scope.na**2) ** i for i, c in enumerate(terms)) / scope.na**2

    s, p = series_over_q2(pupil.transmission_s), series_over_q2(pupil.transmission_p)
    t_s, t_p = t.s * (1 + s * q2), t.p * (1 + p * q2)
    return Transmission(t_s, t_p, t.difference * (1 + p * q2) + t.s * (p - s))
