"""A fit in progress: its beads, its unknowns, and what is revised between rounds."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy import ndimage

from ..imaging._bead import BeadImager
from ..imaging._camera import Camera
from ..optics._microscope import Microscope
from ..optics._stratified import mean_focus
from ._detect import Spot
from ._free import Optics, flatten, unflatten
from ._layout import Layout
from ._likelihood import Forward
from ._noise import complete_camera, estimate_noise
from ._objective import Objective, Target
from ._quality import Quality, assess, find_outliers, own_lobes
from ._sampling import Builder
from ._start import Start, estimate_start
from ._survey import Field, choose_spots
from ._windows import Window, observe, window_shape

_NOISE_WINDOWS = 8


class Settings(NamedTuple):
    optics: Optics
    """The user's, with NumPy leaves."""
    groups: tuple[str, ...]
    extras: frozenset[str]
    builder: Builder
    bead_diameter: float
    window: int | None
    max_beads: int
    field_order: int
    spare_modes: tuple[int, ...]
    """Noll modes that the user did not ask for, and that may be held at zero."""
    mesh: Mesh | None
    """The devices that share the beads."""


class Problem:
    """Sets up the objective from the surveyed stacks, and keeps it true as the fit moves."""

    def __init__(self, fields: list[Field], settings: Settings) -> None:
        self.fields, self.settings = fields, settings
        self.pixel = fields[0].scan.pixel
        spots, self.rejected = choose_spots(fields, settings.max_beads)
        scans = [field.scan for field in fields]
        modality = settings.builder.modality
        scale = modality.equivalent(settings.optics[0])
        shape = window_shape(scans, spots, scale, settings.window)
        windows = [fields[spot.stack].window(spot, shape) for spot in spots]
        self.cameras = self._cameras(
            windows,
            [ndimage.uniform_filter(w.counts, 3) for w in windows[:_NOISE_WINDOWS]],
            raw=True,
        )

        # The brightest spots are the likeliest to be clumps, so a typical, lonely one gives the start.
        bright = [w for w in windows if w.spot.height > 0.2 * spots[0].height]
        typical = bright[len(bright) // 3 :]
        pilot = min(typical, key=lambda w: np.mean(w.stray) / w.spot.height)
        seen = observe(pilot, self.cameras[pilot.spot.stack])
        if modality.scans:
            # The scalar start is a widefield model. Sectioning makes the loss smoother, at least.
            start = Start(settings.optics, np.array([-mean_focus(scale), 0, 0]))
        else:
            start = estimate_start(settings.optics, settings.groups, pilot, seen, self.pixel)

        extent = (np.max([scan.counts.shape[1:] for scan in scans], axis=0) - 1) * self.pixel
        self.layout = layout = Layout(
            settings.optics,
            settings.groups,
            settings.extras,
            settings.field_order,
            extent,
            [scan.z for scan in scans],
        )
        self.targets = []
        for window in windows:
            seen = observe(window, self.cameras[window.spot.stack])
            links = layout.add_bead(
                window, window.spot.position + start.shift, np.ptp(seen.photons)
            )
            self.targets.append(Target(window, seen, *links))
        self.x = layout.start.copy()
        found = flatten(start.optics, settings.groups)
        self.x[: len(found)] = found
        if "pixelwise" in layout.blocks:
            # The image's overall phase is arbitrary, so its prior centres on the first estimate.
            layout.start[layout.blocks["pixelwise"]] = self.x[layout.blocks["pixelwise"]]
        self.objective = Objective(self._forward(), layout, self.targets, self.settings.mesh)
        self._match_brightness()

    @property
    def optics(self) -> Optics:
        """The optics as they stand, at the centre of the field."""
        return unflatten(self.settings.optics, self.settings.groups, self.x)

    @property
    def spare_modes(self) -> np.ndarray:
        """Their entries in the vector."""
        if "zernike" not in self.layout.blocks:
            return np.zeros(0, int)
        return self.layout.blocks["zernike"][
            np.isin(self.optics[1].modes, self.settings.spare_modes)
        ]

    @property
    def _scale(self) -> Microscope:
        return self.settings.builder.modality.equivalent(self.optics[0])

    def _extent(self) -> tuple[tuple[float, float], float]:
        """The range of focus, and the largest lateral offset, that the beads' windows need."""
        planes = np.concatenate([target.planes(self.x) for target in self.targets])
        return (planes[:, 0].min(), planes[:, 0].max()), np.abs(planes[:, 1:3]).max()

    def _forward(self) -> Forward:
        settings, (z_range, shift) = self.settings, self._extent()
        imager = BeadImager.plan(
            self._scale.cutoff,
            z_range,
            self.targets[0].window.counts.shape[1:],
            self.pixel,
            settings.bead_diameter,
            shift,
            headroom=1.1 if "na" in settings.groups else 1.0,
        )
        modality = settings.builder.modality
        model = settings.builder.build(self.optics, imager.canvas)
        imager = imager._replace(camera=not modality.scans)
        return Forward(model, modality, imager, settings.groups, "blur" in settings.extras)

    def _match_brightness(self) -> None:
        """Set each bead's photons and background by linear least squares. They start at 1 and 0."""
        for target, shape in zip(self.targets, list(self.objective.expected(self.x)), strict=True):
            shape, photons = shape[target.window.usable], target.seen.photons[target.window.usable]
            flux, background = 1.0, float(np.quantile(photons, 0.4))
            weight = 1 / (shape + 0.01 * shape.max())
            for _ in range(2):
                flux = np.sum(weight * shape * (photons - background)) / np.sum(weight * shape**2)
                background = float(np.average(photons - flux * shape, weights=weight))
            self.x[target.own[3:]] = np.log(max(flux, 1.0)), max(background, photons.min())
            self.layout.start[target.own[3:]] = self.x[target.own[3:]]

    def _cameras(self, windows: list[Window], means: list[np.ndarray], raw: bool) -> list[Camera]:
        """Each stack's camera, completed from the scatter of the counts about `means`."""

        def sample(window: Window, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            given = self.fields[window.spot.stack].camera.offset
            offset = 0.0 if given is None else window.cut(given)
            # The stray light's model is too rough to leave only noise behind.
            clear = window.stray <= max(0.01 * window.spot.height, float(np.median(window.stray)))
            return window.counts - (offset if raw else mean), mean - offset, window.usable & clear

        background = float(np.median([field.background for field in self.fields]))
        counts = windows[0].counts
        whole = bool(np.all(counts == np.round(counts)))
        noise = estimate_noise(list(map(sample, windows, means)), background, whole, not raw)
        return [complete_camera(field.camera, noise) for field in self.fields]

    def revise_camera(self) -> None:
        """Estimate the noise anew from the residual, which holds far less signal than the data."""
        windows, means = [target.window for target in self.targets], []
        for window, expected in zip(
            windows[:_NOISE_WINDOWS], self.objective.expected(self.x), strict=False
        ):
            camera = self.cameras[window.spot.stack]
            counts = expected / window.cut(camera.photons_per_count)
            means.append(counts + window.cut(camera.offset) + window.stray)
        before, self.cameras = self.cameras, self._cameras(windows, means, raw=False)
        for target in self.targets:
            old, new = (cameras[target.window.spot.stack] for cameras in (before, self.cameras))
            ratio = np.mean(new.photons_per_count / old.photons_per_count)
            lift = np.mean((old.offset - new.offset) * new.photons_per_count)
            for vector in (self.x, self.layout.start):
                vector[target.own[3]] += np.log(ratio)
                vector[target.own[4]] = vector[target.own[4]] * ratio + lift
            self.layout.scale[target.own[4]] *= ratio
            target.seen = observe(target.window, new)

    def revise_sampling(self) -> bool:
        """Widen the canvas or raise the sampling if the fit has outgrown them. True if it had."""
        before, builder = self.objective.forward, self.settings.builder
        resolved = builder.still_resolves(before.model, self.optics)
        if resolved and before.imager.covers(self._scale.cutoff, *self._extent()):
            return False
        after = self._forward()
        if before.imager == after.imager and builder.counts(before.model) == builder.counts(
            after.model
        ):
            return False
        self.objective = Objective(after, self.layout, self.targets, self.settings.mesh)
        return True

    def merge_lobes(self) -> bool:
        """Forget the spots that are part of a fitted bead's own PSF. True if there were any."""
        if all(len(field.spots) < 2 for field in self.fields):
            return False
        lobes: set[int] = set()
        for target, expected in zip(self.targets, self.objective.expected(self.x), strict=True):
            window = target.window
            if id(window.spot) not in lobes:
                camera, field = self.cameras[window.spot.stack], self.fields[window.spot.stack]
                gain, background = window.cut(camera.photons_per_count), self.x[target.own[4]]
                seen = target.seen.photons + window.stray * gain - background
                found = own_lobes(window, field.spots, self.pixel, seen, expected - background)
                lobes.update(map(id, found))
        if not lobes:
            return False
        for field in self.fields:
            field.spots[:] = [spot for spot in field.spots if id(spot) not in lobes]
        self.rejected = [(spot, why) for spot, why in self.rejected if id(spot) not in lobes]
        self.targets[:] = [t for t in self.targets if id(t.window.spot) not in lobes]
        for target in self.targets:
            target.window = self.fields[target.window.spot.stack].stray.into(target.window)
            target.seen = observe(target.window, self.cameras[target.window.spot.stack])
        return True

    def qualities(self) -> list[Quality]:
        return [
            assess(target.seen, expected, float(self.x[target.own[4]]))
            for target, expected in zip(self.targets, self.objective.expected(self.x), strict=True)
        ]

    def reject_outliers(self, qualities: list[Quality]) -> bool:
        """Drop the beads that the shared PSF does not explain. True if there were any."""
        photons = np.exp([self.x[target.own[3]] for target in self.targets])
        reasons = find_outliers(qualities, photons)
        rejected: list[tuple[Spot, str]] = []
        for i, reason in reasons.items():
            own = self.targets[i].own
            rejected.append((self.targets[i].window.spot, reason))
            self.x[own] = self.layout.start[own]
        self.rejected += rejected
        self.targets[:] = [target for i, target in enumerate(self.targets) if i not in reasons]
        return bool(reasons)
