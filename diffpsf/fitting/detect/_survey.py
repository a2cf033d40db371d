"""A first look at the stacks: their defects, their spots and their noise."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...imaging._camera import Camera
from ...optics._microscope import Microscope
from ._background import examine_background
from ._defects import find_padding, find_saturated, noise_level, repair_spikes
from ._detect import Spot, find_spots
from ._scans import Light, Scan
from ._sorting import reasons_to_drop
from ._stray import StrayLight
from ._windows import Window, cut_window


class NoBeadError(ValueError):
    """The stack is empty."""


class Survey(NamedTuple):
    """A stack, and what is known of it before any fit."""

    scan: Scan
    camera: Camera
    usable: np.ndarray
    hot_pixels: int
    background: float
    """In counts, above the offset if that is given."""
    spots: list[Spot]
    stray: StrayLight
    hidden: list[Spot]
    """Those in a brighter spot's halo."""
    padding: np.ndarray
    unevenness: float
    """Of the background, beyond its noise, in counts."""

    def window(self, spot: Spot, shape: tuple[int, int, int]) -> Window:
        return self.stray.into(cut_window(spot, self.scan, self.usable, shape))

    def without(self, dropped: set[int]) -> "Survey":
        """As though the spots with these `id`s had never been found."""
        spots = [spot for spot in self.spots if id(spot) not in dropped]
        stray = copy.copy(self.stray)
        stray.spots = spots
        return self._replace(spots=spots, stray=stray)


def survey(index: int, scan: Scan, scope: Microscope, camera: Camera, sectioned: bool) -> Survey:
    camera = camera.cropped(scan.counts.shape[1:])
    image = scan.counts.astype(np.float32)
    offset = np.float32(0 if camera.offset is None else camera.offset)
    image -= offset
    padding = find_padding(scan.counts)
    background = float(np.median(image[:, ::2, ::2][~padding[:, ::2, ::2]]))
    image -= background
    image[padding] = 0
    if padding.any():
        scan = scan._replace(usable=~padding if scan.usable is None else scan.usable & ~padding)
    measured = np.ix_(*(~padding.all(axis=others) for others in ((1, 2), (0, 2), (0, 1))))
    noisy = image if isinstance(camera.offset, np.ndarray) else scan.counts
    sigma = noise_level(noisy[measured] if padding.any() else noisy)

    resolved = max(scan.pixel) * float(scope.cutoff[1]) < 0.8
    spikes = repair_spikes(image, sigma, resolved)
    saturated, hot = (
        find_saturated(scan.counts, spikes, camera.saturation),
        spikes.all(axis=0).sum(),
    )
    # A stack may fill a good part of the memory, so the large arrays are changed in place.
    usable = np.logical_not(spikes, out=spikes)
    if scan.usable is not None:
        usable &= scan.usable
        # Masked planes take their neighbours' values, so that they leave no gaps in a bead.
        kept = np.flatnonzero(scan.usable.any(axis=(1, 2)))
        if len(kept) < 2:
            raise ValueError("The mask leaves fewer than two planes. It is True for voxels to use.")
        nearest = kept[np.abs(scan.z[:, None] - scan.z[kept]).argmin(axis=1)]
        image *= scan.usable
        for masked in np.setdiff1d(np.arange(len(image)), kept):
            image[masked] = image[nearest[masked]]

    light = Light(scan.counts, np.broadcast_to(offset + background, image.shape[1:]), usable)
    mean, planes = image.mean(axis=0), len(image)
    spots, hidden = find_spots(index, scan, image, light, sigma, saturated, scope)
    del image
    resolution = float(scope.wavelength / scope.rim)
    noise = sigma / planes**0.5
    unevenness, shadows = examine_background(mean, noise, spots, resolution, scan.pixel)
    usable &= ~(saturated | shadows)
    return Survey(
        scan,
        camera,
        usable,
        int(hot),
        background,
        spots,
        StrayLight(scope, scan, spots, light, sectioned),
        hidden,
        padding,
        unevenness,
    )


def choose_spots(
    surveys: Sequence[Survey], limit: int, large: bool
) -> tuple[list[Spot], list[tuple[Spot, str]]]:
    """The spots to fit, brightest first, and the others with their reasons."""
    spots = sorted((spot for one in surveys for spot in one.spots), key=lambda s: -s.height)
    if not spots:
        raise NoBeadError(
            "No bead found: nothing in the stack stands out from its noise. Check the channel and "
            "the focus range, and that beads are bright on a dark background."
        )
    reasons = reasons_to_drop(spots, [one.unevenness for one in surveys], large)
    dropped = [(spots[i], reason) for i, reason in reasons.items()]
    halo = "halo: it lies in the light of a brighter spot"
    dropped += [(spot, halo) for one in surveys for spot in one.hidden]
    spots = [spot for i, spot in enumerate(spots) if i not in reasons]
    # An engineered PSF has several lobes, and then all beads do.
    usual = sorted(spot.lobes for spot in spots)[(len(spots) - 1) // 2]

    def flaw(spot: Spot) -> str | None:
        doublet = "doublet: a second bead lies right beside it" if spot.lobes > usual else None
        return spot.flaw or doublet

    # Flawed beads are better than none; clipped and missing voxels are left out of the fit.
    good = [spot for spot in spots if flaw(spot) is None] or spots[:1]
    chosen = good[:limit]
    taken = {id(spot) for spot in chosen}
    surplus = f"surplus: only the brightest {limit} beads are fitted"
    others = [(spot, flaw(spot) or surplus) for spot in spots if id(spot) not in taken]
    return chosen, others + dropped
