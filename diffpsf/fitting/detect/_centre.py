"""A bead's centre without a model of its image: the point about which that image is symmetric.

Brightness, a constant background, a symmetric blur, saturation and staining (solid or hollow) all leave
the symmetry intact. So does a stack that cuts the bead off, since only voxels whose mirror image lies
in the stack are compared. If the image f is centred at δ, its odd part f(u) − f(−u) is about −δ · ∇e,
where e is its even part f(u) + f(−u). Regressing one on the other gives δ, and the step is repeated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from ._scans import Scan

_MIN_SMOOTHING = 0.65  # a Gaussian's σ in voxels, at which interpolation errs by under 0.005 voxel
_MAX_STEPS, _TOLERANCE = 30, 1e-3  # The tolerance is a fraction of σ.
_ZONES = 3
_BLEACHING = 0.05  # the loss of light from the first plane to the last that the errors allow for


class Centre(NamedTuple):
    position: Float[np.ndarray, "3"]  # (z, y, x) in µm
    error: Float[np.ndarray, "3"]
    is_inside: bool  # If not, the error along the axis that cuts the bead off is the bead's radius.


def centre_of_symmetry(
    scan: Scan,  # a stack's raw `counts`, with its planes' `z` and its (dy, dx) `pixel` in µm
    usable: Bool[np.ndarray, "z y x"],
    start: Float[np.ndarray, "3"],
    radii: Float[np.ndarray, "3"],
    smoothing: float,  # a Gaussian's σ over `radii`, which should be about the image's finest detail
) -> Centre:
    """Find the centre near `start`, from the image within `radii` of it. Both are (z, y, x) in µm."""
    counts = scan.counts
    axes = [
        scan.z,
        *(np.arange(n) * step for n, step in zip(counts.shape[1:], scan.pixel, strict=True)),
    ]
    steps = np.array([np.diff(np.unique(axis)).max() for axis in axes])
    low, high = np.array([(axis.min(), axis.max()) for axis in axes]).T
    sigma = np.maximum(_MIN_SMOOTHING * steps, smoothing * np.minimum(radii, high - low))
    radii = np.maximum(radii, 3 * sigma)
    near = [
        np.abs(a - at) < 1.5 * r + 3 * s
        for a, at, r, s in zip(axes, start, radii, sigma, strict=True)
    ]
    image, axes = (
        counts[np.ix_(*near)].astype(float),
        [a[n] for a, n in zip(axes, near, strict=True)],
    )
    if (
        missing := ~usable[np.ix_(*near)]
    ).any():  # Each takes the value of its nearest usable voxel.
        nearest = ndimage.distance_transform_edt(
            missing, return_distances=False, return_indices=True
        )
        image = image[tuple(np.asarray(nearest))]

    margin = np.minimum(1.5 * sigma, (high - low) / 2)
    lowest = np.maximum(low + margin, start - radii / 2)
    highest = np.minimum(high - margin, start + radii / 2)
    position, steps_taken = np.clip(start, low + margin, high - margin), 0
    samples = 2 * np.ceil(np.minimum(radii, (high - low) / 2) / sigma).astype(int) + 1
    while True:
        extent = np.clip(np.minimum(position - low, high - position) - sigma, sigma / 2, radii)
        offsets = [np.linspace(-e, e, n) for e, n in zip(extent, samples, strict=True)]
        smooth = image
        for axis, at, offset, width in zip(axes, position, offsets, sigma, strict=True):
            smooth = np.tensordot(smooth, _local_linear_weights(axis, at + offset, width), (0, 1))
        shift, error = _regress(smooth, offsets, radii, sigma, _BLEACHING / (high - low)[0])
        previous, position = position, np.clip(position + 0.8 * shift, lowest, highest)
        steps_taken += 1
        if steps_taken == _MAX_STEPS or (np.abs(position - previous) < _TOLERANCE * sigma).all():
            break
    found = (lowest < position) & (position < highest) & (error < radii)
    return Centre(position, np.where(found, np.hypot(error, shift), radii), bool(found.all()))


def _local_linear_weights(
    given: Float[np.ndarray, " given"], wanted: Float[np.ndarray, " wanted"], sigma: float
) -> Float[np.ndarray, "wanted given"]:
    """Smooth and resample by Gaussian-weighted lines, which neither an end nor uneven steps shift."""
    distance = (given - wanted[:, None]) / sigma
    kernel = np.exp(-0.5 * distance**2)
    first, second = (np.sum(kernel * distance**power, 1, keepdims=True) for power in (1, 2))
    weights = kernel * (second - first * distance)
    return weights / weights.sum(1, keepdims=True)


def _regress(
    image: Float[np.ndarray, "z y x"],
    offsets: Sequence[Float[np.ndarray, " _"]],
    radii: Float[np.ndarray, "3"],
    sigma: Float[np.ndarray, "3"],
    bleaching: float,  # as a fraction per µm of z
) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    """Return the shift from the middle of `image` to its centre of symmetry, and the standard errors."""
    u = np.array(np.meshgrid(*offsets, indexing="ij"))
    within = np.hypot(u[1] / radii[1], u[2] / radii[2]) <= 1
    odd, even = (image - np.flip(image))[within], image + np.flip(image)
    gradient, u = np.array(np.gradient(even, *offsets))[:, within], u[:, within]
    design = np.concatenate([-gradient, u])  # A background that slopes adds an odd part ∝ u.
    influence = np.linalg.pinv(design.T)
    coefficients = influence @ odd
    scores = influence[:3] * (odd - coefficients @ design)  # each sample's pull on the shift
    # The smoothing correlates this many samples, and each sample is repeated by its mirror image.
    spacing = np.array([offset[1] - offset[0] for offset in offsets])
    correlated = 2 * np.prod(np.minimum(2 * np.sqrt(np.pi) * sigma / spacing, image.shape))
    errors = np.sqrt(correlated * np.sum(scores**2, axis=1))
    # An asymmetric image has no single centre: its inner and outer zones give different ones. Unlike
    # noise, that does not average out, so the error is at least the scatter between the zones.
    for axis in range(3):
        leverage = np.abs(influence[axis] * gradient[axis])
        for distance in (np.abs(u[0]), np.hypot(u[1], u[2])):
            order = np.argsort(distance)
            zones = np.minimum(_ZONES * np.cumsum(leverage[order]) / leverage.sum(), _ZONES - 1)
            shifts = _ZONES * np.bincount(zones.astype(int), scores[axis, order], _ZONES)
            errors[axis] = max(errors[axis], np.std(shifts))
    fading = bleaching * u[0] * (even - even.min())[within]  # the odd part that bleaching would add
    return coefficients[:3], np.hypot(errors, influence[:3] @ fading)
