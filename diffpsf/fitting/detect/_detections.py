"""The first pass over the stacks, which finds their defects, spots (candidate beads) and noise.

A window is the box of voxels around a spot. A spot's `height` is that of its peak, in counts.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...imaging._camera import Camera
from ...imaging._noise import complete_camera, estimate_noise
from ...optics._microscope import Microscope
from ._background import StrayLight, examine_background
from ._classify import reasons_to_drop
from ._defects import find_padding, find_saturated, noise_level, repair_spikes
from ._photometry import measure_spots
from ._scans import Scan, SubtractedStack
from ._selection import judge_spots, spread_sample
from ._spots import Spot, find_spots
from ._windows import BeadWindow, cut_window


class NoBeadError(ValueError):
    """Nothing in the stacks stands out from the noise."""


class Detections(NamedTuple):
    """A stack, and what is known about it before any fit."""

    scan: Scan  # the stack's counts, z positions and pixel size, and the mask of voxels to use
    camera: Camera
    usable: Bool[np.ndarray, "z y x"]  # False at masked voxels, spikes, saturation and dust shadows
    hot_pixels: int
    background: float  # in counts, above the camera's offset if that is given
    spots: list[Spot]
    stray: StrayLight  # the light that the spots add to each other's windows
    in_halo: list[Spot]  # further spots, each of which lies in a brighter spot's halo
    padding: Bool[np.ndarray, "z y x"]  # whole rows and columns that were never measured
    unevenness: float  # the background's RMS variation beyond its noise, in counts
    signal: SubtractedStack  # the counts minus the offset and the background
    resolution: float  # wavelength / NA, in µm
    depth_of_focus: float  # in µm

    def place_of(self, spot: Spot) -> Float[np.ndarray, "2"]:
        """Return the spot's (y, x), scaled to run from -1 to 1 over the image."""
        return 2 * spot.position[1:] / self.scan.pixel / self.scan.counts.shape[1:] - 1

    def judge(
        self, spots: Sequence[Spot], photons: Float[np.ndarray, " spot"] | None = None
    ) -> tuple[list[str | None], Float[np.ndarray, " spot"]]:
        """Compare some of this stack's spots by `judge_spots`. Fitted `photons` replace their light."""
        measured = measure_spots(
            spots, self.scan, self.signal, self.resolution, self.depth_of_focus
        )
        if photons is not None:
            measured.values[:, 0] = np.log(photons)
        places = np.array([self.place_of(spot) for spot in spots])
        return judge_spots(spots, measured, places, self.spots, self.resolution)

    def window_around(self, spot: Spot, shape: tuple[int, int, int]) -> BeadWindow:
        return self.stray.add_to(cut_window(spot, self.scan, self.usable, shape))

    def without_spots(self, spot_ids: set[int]) -> "Detections":
        """Return a copy in which the spots with these `id`s were never found."""
        stray = copy.copy(self.stray)
        stray.spots = [spot for spot in self.spots if id(spot) not in spot_ids]
        return self._replace(spots=stray.spots, stray=stray)


def detect_spots(
    index: int, scan: Scan, scope: Microscope, camera: Camera, sectioned: bool
) -> Detections:
    """Examine the stack with this `index`. A `sectioned` microscope rejects out-of-focus light."""
    camera = camera.cropped(scan.counts.shape[1:])
    image = scan.counts.astype(np.float32)
    offset = np.float32(0 if camera.offset is None else camera.offset)
    image -= offset
    padding = find_padding(scan.counts)
    background = float(np.median(image[:, ::2, ::2][~padding[:, ::2, ::2]]))
    image -= background
    image[padding] = 0
    # An offset that varies by pixel would look like noise, so measure the noise after subtracting it.
    noisy = image if isinstance(camera.offset, np.ndarray) else scan.counts
    if padding.any():
        scan = scan._replace(mask=~padding if scan.mask is None else scan.mask & ~padding)
        noisy = noisy[np.ix_(*(~padding.all(axis=others) for others in ((1, 2), (0, 2), (0, 1))))]
    noise = noise_level(noisy)
    del noisy

    axial_cutoff, lateral_cutoff = scope.cutoff  # in cycles/µm
    # Spikes are hot pixels and cosmic rays. Rays can be told from beads only if pixels resolve a bead.
    resolved = max(scan.pixel) * float(lateral_cutoff) < 0.8
    spikes = repair_spikes(image, noise, resolved)
    saturated = find_saturated(scan.counts, spikes, camera.saturation)
    hot_pixels = int(spikes.all(axis=0).sum())
    # A stack may fill a good part of the memory, so the large arrays are changed in place.
    usable = np.logical_not(spikes, out=spikes)
    if scan.mask is not None:
        usable &= scan.mask
        # Masked planes take their neighbours' values, so that they leave no gaps in a bead.
        unmasked = np.flatnonzero(scan.mask.any(axis=(1, 2)))
        if len(unmasked) < 2:
            problem = "`mask=` leaves fewer than two planes."
            raise ValueError(f"{problem} It must be True for voxels to use.")
        nearest = unmasked[np.abs(scan.z[:, None] - scan.z[unmasked]).argmin(axis=1)]
        image *= scan.mask
        for masked in np.setdiff1d(np.arange(len(image)), unmasked):
            image[masked] = image[nearest[masked]]

    level = np.broadcast_to(offset + background, image.shape[1:])
    signal = SubtractedStack(scan.counts, level, usable)  # the counts minus `level`, on demand
    mean, mean_noise = image.mean(axis=0), noise / len(image) ** 0.5
    spots, in_halo = find_spots(index, scan, image, signal, noise, saturated, scope)
    del image
    resolution = float(scope.wavelength / scope.rim)  # `rim` is the usable NA.
    unevenness, shadows = examine_background(mean, mean_noise, spots, resolution, scan.pixel)
    usable &= ~(saturated | shadows)
    stray = StrayLight(scope, scan, spots, signal, sectioned)
    found = scan, camera, usable, hot_pixels, background, spots, stray, in_halo, padding, unevenness
    return Detections(*found, signal, resolution, 1 / float(axial_cutoff))


def choose_spots(
    detections: Sequence[Detections], max_beads: int, large_beads: bool
) -> tuple[list[Spot], list[tuple[Spot, str]]]:
    """Return the single beads to fit, brightest first, and the rejected spots with their reasons.

    Of more than `max_beads`, typical ones are taken from all over the field and from all stacks. Sharp
    spots are taken for the beads, except with `large_beads`, since dirt may be sharper than those.
    """
    spots = sorted((spot for stack in detections for spot in stack.spots), key=lambda s: -s.height)
    if not spots:
        raise NoBeadError(
            "No bead found: nothing in the stack stands out from its noise. Check the channel and "
            "the focus range, and that beads are bright on a dark background."
        )
    reasons = reasons_to_drop(spots, [stack.unevenness for stack in detections], large_beads)
    dropped = [(spots[i], reason) for i, reason in reasons.items()]
    halo = "halo: it lies in the light of a brighter spot"
    dropped += [(spot, halo) for stack in detections for spot in stack.in_halo]
    spots = [spot for i, spot in enumerate(spots) if i not in reasons]
    flaws, penalties = _judge_stacks(detections, spots)
    # A flawed bead, such as a saturated one, is better than none, since the fit skips its bad voxels.
    good = [spot for spot in spots if flaws[id(spot)] is None] or spots[:1]
    places = np.array([detections[spot.stack].place_of(spot) for spot in good])
    costs = np.array([penalties.get(id(spot), 0.0) for spot in good])
    chosen = [good[i] for i in spread_sample([s.stack for s in good], places, costs, max_beads)]
    chosen_ids = {id(spot) for spot in chosen}
    surplus = f"surplus: the limit of {max_beads} was reached with other typical beads"
    others = [(spot, flaws[id(spot)] or surplus) for spot in spots if id(spot) not in chosen_ids]
    return chosen, others + dropped


def _judge_stacks(
    detections: Sequence[Detections], spots: Sequence[Spot]
) -> tuple[dict[int, str | None], dict[int, float]]:
    """Return each spot's flaw, which is a reason to prefer other spots, and its penalty, by `id`."""
    flaws, penalties = {id(spot): spot.flaw for spot in spots}, {}
    # Exposures may differ, so a spot is compared only with those of its own stack.
    for index, stack in enumerate(detections):
        if own := [spot for spot in spots if spot.stack == index and spot.flaw is None]:
            reasons, costs = stack.judge(own)
            flaws.update(zip(map(id, own), reasons, strict=True))
            penalties.update(zip(map(id, own), costs, strict=True))
    # Lobes are bright peaks. An engineered PSF has several, so only more than usual make a doublet.
    lobes = sorted(spot.lobes for spot in spots if spot.flaw or not flaws[id(spot)])
    for spot in spots:
        if spot.flaw is None and lobes and spot.lobes > lobes[(len(lobes) - 1) // 2]:
            flaws[id(spot)] = "doublet: a second bead lies right beside it"
    return flaws, penalties


MAX_NOISE_WINDOWS = 8  # This many of the brightest beads suffice to estimate the noise.


def estimate_cameras(
    detections: Sequence[Detections],
    windows: Sequence[BeadWindow],
    means: list[np.ndarray],
    smoothed: bool,
) -> tuple[Camera, ...]:
    """Return each stack's camera, with unknown values taken from the counts' variance about `means`.

    `means` holds the expected counts of the first few windows, from a fitted model or, if `smoothed`,
    from smoothing the data.
    """
    samples = []
    for window, mean in zip(windows, means, strict=False):
        offset = detections[window.spot.stack].camera.offset  # A spot has the index of its stack.
        offset = 0.0 if offset is None else window.crop_map(offset)  # Offsets may vary by pixel.
        # Skip voxels with much stray light: its estimate is rough, and the error would count as noise.
        clear = window.stray <= max(0.01 * window.spot.height, float(np.median(window.stray)))
        fluctuation = window.counts - (offset if smoothed else mean)
        samples.append((fluctuation, mean - offset, window.usable & clear))
    background = float(np.median([stack.background for stack in detections]))
    integer_counts = bool(np.all(windows[0].counts == np.round(windows[0].counts)))
    noise = estimate_noise(samples, background, integer_counts, residuals=not smoothed)
    noise = noise._replace(rounding=integer_counts / 12)  # Rounding adds a variance of 1/12.
    return tuple(complete_camera(stack.camera, noise) for stack in detections)
