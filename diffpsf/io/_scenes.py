"""Interpreting the axes and the z step of an image, and picking a scene, channel and time point.

A scene is one image of a file, at one stage position or tile. Besides Z, Y, X, T and C, the axes are
M (position or tile), W (wavelength), S (colour sample), O (any other name) and Q (unnamed). A source
is an image not yet read. Its `numbers` are what its headers state, such as the step "z", and its
`positions` are the planes' recorded z. Each warning continues a sentence that starts with the path.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from .._errors import FileError
from ._frames import flat_index
from ._source import ChannelMetadata, HeaderNumber, ImageSource, ZPositions

_IntOrSlice = TypeVar("_IntOrSlice", int, slice)
_MAX_PLAUSIBLE_CHANNELS = 6
"""ImageJ labels the planes of a plain stack as channels. More than this many are probably planes."""
_MAX_POSITIONS_SAMPLED = 2048
_MAX_OPTIONS_LISTED = 12
_CANDIDATE_UNITS_UM = (1.0, 1e-3, 1e3, 1e6)  # Positions without a unit may be in µm, nm, mm or m.
_SPAN_TOLERANCE = 0.05
"""The positions confirm the nominal step if their span is right to this relative error."""
_MAX_JITTER_IN_STEPS = 0.3  # Planes that stray further from even spacing count as uneven.
_IDLE_SPAN_FRACTION = 0.25  # A z drive that covers less than this fraction of the scan is unused.
_MIN_STEP_UM = 0.015  # No scan is finer, so a focus that moves less per plane is only drifting.
_PLACEHOLDER_STEP_UM = 1.0  # Programs write this step when they do not know the real step.


class Scene(NamedTuple):
    source: ImageSource
    position: int  # The scene's index along the source's M axes.
    axes: str  # The source's axes as interpreted: M, T and C, which may repeat, and Z, Y, X and Q.
    axes_warning: str
    """The assumption behind `axes`, if it deserves a warning, or why the user's names do not fit."""

    def size(self, axis: str) -> int:
        return math.prod(n for a, n in zip(self.axes, self.source.shape, strict=True) if a == axis)

    @property
    def axes_summary(self) -> str:
        """Return the axes with their lengths, such as "T3 Z10 Y31 X38"."""
        pairs = zip(self.axes, self.source.shape, strict=True)
        return " ".join(f"{axis}{size}" for axis, size in pairs if size > 1 and axis != "M")

    def source_index(
        self, channel: int, time: int, spatial: Mapping[str, _IntOrSlice]
    ) -> tuple[int | _IntOrSlice, ...]:
        """Return the index into the source of a channel, a time and the given parts of Z, Y and X."""
        # Where a letter repeats, its flat index is unravelled over those axes in C order.
        flat, index = {"M": self.position, "C": channel, "T": time, "Q": 0}, []
        for axis, size in zip(self.axes[::-1], self.source.shape[::-1], strict=True):
            if axis in spatial:
                index.append(spatial[axis])
            else:
                flat[axis], remainder = divmod(flat[axis], size)
                index.append(remainder)
        return tuple(index[::-1])

    def channel(self, number: int) -> ChannelMetadata:
        index, source = self.source_index(number, 0, dict.fromkeys("ZYX", 0)), self.source
        c_axes = [i for i, axis in enumerate(source.axes) if axis == "C" and source.shape[i] > 1]
        if any(self.axes[i] != "C" for i in c_axes):
            # The file's channels were reinterpreted, so only the metadata common to all is valid.
            common = {channel._replace(name="") for channel in source.channels}
            return common.pop() if len(common) == 1 else ChannelMetadata()
        flat = flat_index([index[i] for i in c_axes], [source.shape[i] for i in c_axes])
        info = source.channels[flat] if flat < len(source.channels) else ChannelMetadata()
        spectral = any(a == "W" and n > 1 for a, n in zip(source.axes, source.shape, strict=True))
        return info._replace(emission=None) if spectral else info

    def describe_channel(self, number: int) -> str:
        info = self.channel(number)
        wavelength = f"{1e3 * info.emission:g} nm" if info.emission else ""
        return ", ".join(filter(None, [info.name, wavelength]))

    def numbers_and_warnings(
        self, channel: int, time: int
    ) -> tuple[dict[str, HeaderNumber], list[str]]:
        """Return the voxel size and optics of one volume by name, and the warnings for its user."""
        numbers, (z_step, z_warning) = dict(self.source.numbers), self._z_step(channel, time)
        numbers.pop("z", None)
        hint = self.axes_warning and f"{self.axes_warning}. Confirm or correct that with `axes=`"
        warnings = [text for text in (hint, *self.source.warnings, z_warning) if text]
        return numbers | ({"z": z_step} if z_step else {}), warnings

    def _z_step(self, channel: int, time: int) -> tuple[HeaderNumber | None, str]:
        nominal, positions = self.source.numbers.get("z"), self.source.positions
        if positions is None or (n_planes := self.size("Z")) < 2:
            return nominal, ""
        z_by_plane = {}
        for plane in range(0, n_planes, -(-n_planes // _MAX_POSITIONS_SAMPLED)):
            index = self.source_index(channel, time, {"Z": plane, "Y": 0, "X": 0})
            if (z := positions.lookup(index)) is not None:
                z_by_plane[plane] = z
        if len(z_by_plane) < 2:
            return nominal, ""
        with np.errstate(all="ignore"):
            return _reconcile_z_step(nominal, positions, z_by_plane)


class SceneList:
    """The scenes of a file. A header may promise any number, so each is created only on demand."""

    def __init__(self, sources: list[ImageSource], axes: str | None, picked_axes: str = "") -> None:
        """The user gave the letters `axes`, if any, and an index on each of `picked_axes` (C or T)."""
        self.first_of_each_image: list[Scene] = []
        errors = []
        for source in sources:
            letters, warning = _infer_axes(source, picked_axes if len(sources) == 1 else "TC")
            if axes is not None:
                try:
                    letters, warning = _expand_user_axes(source, axes), ""
                except FileError as error:
                    # The names may be meant for another image of the file.
                    errors.append(error)
                    letters, warning = "Q" * len(source.shape), str(error)
            self.first_of_each_image.append(Scene(source, 0, letters, warning))
        if len(errors) == len(sources):
            raise errors[0]
        self.count = sum(first.size("M") for first in self.first_of_each_image)

    def __getitem__(self, number: int) -> Scene:
        for first in self.first_of_each_image:
            if number < first.size("M"):
                return first._replace(position=number)
            number -= first.size("M")
        raise IndexError(number)

    def describe(self, number: int) -> str:
        return " ".join(filter(None, [self[number].source.name, self[number].axes_summary]))


def _expand_user_axes(source: ImageSource, axes: str) -> str:
    """Return a letter for every axis of the source. The user may omit the axes of length 1."""
    sizes, axes = tuple(size for size in source.shape if size > 1), axes.upper()
    if len(set(axes)) != len(axes) or not set("YX") <= set(axes) <= set("MTCZYX"):
        raise FileError(f"The axes {axes!r} need Y and X, and any of Z, C, T and M, once each.")
    if len(axes) == len(source.shape):
        return axes
    if len(axes) != len(sizes):
        raise FileError(f"The axes {axes!r} need one letter for each axis of the shape {sizes}.")
    letters = iter(axes)
    return "".join(next(letters) if size > 1 else "Q" for size in source.shape)


def _infer_axes(source: ImageSource, picked_axes: str) -> tuple[str, str]:
    """Return the axes with z identified, and a warning if the file calls that axis something else."""
    # If a damaged header names a spatial axis twice, the last occurrence counts.
    given = source.axes
    axes = ["Q" if a in "ZYX" and a in given[i + 1 :] else a for i, a in enumerate(given)]
    candidates = [i for i, size in enumerate(source.shape) if size > 1 and axes[i] not in "YX"]
    unnamed = [i for i in candidates if axes[i] == "Q"]
    warning, z = source.axes_warning, None
    if not any(axes[i] == "Z" for i in candidates):
        if len(unnamed) == 1:
            z = unnamed[0]
        elif len(candidates) == 1:
            axis, size = axes[candidates[0]], source.shape[candidates[0]]
            is_really_z = {
                "T": "T" not in picked_axes,
                "C": "C" not in picked_axes
                and not any(channel.emission for channel in source.channels)
                and (size > _MAX_PLAUSIBLE_CHANNELS or "z" in source.numbers),
                # Some programs save three or four planes as the colours of an RGB(A) picture.
                "S": "C" not in picked_axes and candidates[0] < source.axes.find("Y"),
            }
            if is_really_z.get(axis):
                z, kind = candidates[0], {"T": "time points", "C": "channels", "S": "colours"}[axis]
                warning = f"has no z axis, so its {size} {kind} are taken for planes"
    if z is not None:
        axes = ["Z" if i == z else "Q" if axis == "Z" else axis for i, axis in enumerate(axes)]
    return "".join(axes).translate(str.maketrans({"S": "C", "W": "C", "O": "M"})), warning


def _reconcile_z_step(
    nominal: HeaderNumber | None, positions: ZPositions, z_by_plane: dict[int, float]
) -> tuple[HeaderNumber | None, str]:
    """Weigh the header's nominal z step against the positions. Return the step, and a warning or "".

    `z_by_plane` maps two or more plane indices to their positions, in the unit of `positions`. A
    `HeaderNumber` pairs a value with the name of the header that gave it, such as `positions.header`.
    """
    planes, z = np.array(list(z_by_plane), float), np.array(list(z_by_plane.values()), float)
    n_steps = int(planes[-1] - planes[0])
    nominal_span = abs(nominal.value) * n_steps if nominal else None
    if positions.microns_per_unit:
        z = z * positions.microns_per_unit
    elif nominal_span:
        matches = (u for u in _CANDIDATE_UNITS_UM if 0.8 < u * np.ptp(z) / nominal_span < 1.25)
        z = z * next(matches, 1.0)
    else:
        return None, ""
    mean_step, gaps = float(f"{(z[-1] - z[0]) / n_steps:.6g}"), np.diff(z) * np.sign(z[-1] - z[0])
    if not (mean_step and gaps.min() >= 0):
        moved = nominal_span and np.ptp(z) > 2 * _IDLE_SPAN_FRACTION * nominal_span
        warning = "has planes whose z positions do not run one way, so it may not be a single scan"
        return nominal, warning if moved else ""

    jitter = np.abs(z - z[0] - mean_step * (planes - planes[0])).max()
    even = jitter <= _MAX_JITTER_IN_STEPS * abs(mean_step)
    scanning = gaps.min() > 0 and abs(mean_step) >= _MIN_STEP_UM
    uneven_warning = (
        f"has uneven planes, {gaps.min():.3g} to {gaps.max():.3g} µm apart. To fit it, give "
        "their positions with `z=`"
    )
    measured, span = HeaderNumber(mean_step, positions.header), abs(mean_step) * n_steps
    if nominal is None or nominal_span is None:
        return (measured, "" if even else uneven_warning) if scanning else (None, "")
    tolerance = max(_SPAN_TOLERANCE * nominal_span, _MAX_JITTER_IN_STEPS * abs(nominal.value))
    if abs(span - nominal_span) <= tolerance:
        signed = nominal._replace(value=float(np.copysign(nominal.value, mean_step)))
        return signed, "" if even else uneven_warning
    if span < _IDLE_SPAN_FRACTION * nominal_span and not (scanning and even and len(z) > 2):
        return nominal, ""
    use_measured = nominal.value == _PLACEHOLDER_STEP_UM and positions.microns_per_unit and even
    return measured if use_measured else nominal, (
        f"states a z step of {nominal.value:g} µm, but its planes' positions are {mean_step:g} µm "
        f"apart{'' if even else ' on average, and uneven'}. The "
        f"{'latter' if use_measured else 'former'} is used; set the voxel size with `spacing=`"
    )


def pick_index(
    argument: str,
    index: int | None,
    count: int,
    path: Path,
    scenes: list[Scene],
    describe: Callable[[int], str] = lambda _: "",
) -> int:
    """Return the user's index among `count` channels, times or scenes, or list them in an error."""
    if index is None and count == 1:
        return 0
    if isinstance(index, int | np.integer) and 0 <= index < count:
        return int(index)
    listed = range(min(count, _MAX_OPTIONS_LISTED))
    options = ", ".join(f"{i} ({describe(i)})" if describe(i) else str(i) for i in listed)
    options += f", ... {count - 1}" if count > _MAX_OPTIONS_LISTED else ""
    note = "" if any(scene.size("Z") > 1 for scene in scenes) else " (which has no z axis)"
    problem = f"has {count} {argument}s" if index is None else f"has no {argument} {index!r}"
    raise FileError(f"{path}{note} {problem}. Pick one with `{argument}=`: {options}.")


def pick_scene(
    sources: list[ImageSource],
    path: Path,
    channel: int | None,
    time: int | None,
    number: int | None,
    axes: str | None,
) -> tuple[int, Scene]:
    """Return the selected scene with its number. Raise an error if any of its axes is unknown."""
    # Index 0 is valid even on an axis that the file lacks, so it is no evidence that the axis exists.
    scenes = SceneList(sources, axes, "C" * bool(channel) + "T" * bool(time))
    firsts = scenes.first_of_each_image
    number = pick_index("scene", number, scenes.count, path, firsts, scenes.describe)
    scene = scenes[number]
    if axes is not None and scene.axes_warning:
        raise FileError(scene.axes_warning)
    if axes is None and scene.source.axes_error:  # The reader cannot tell what the axes mean.
        raise FileError(
            f"{path} {scene.source.axes_error}. If you know what its axes {scene.axes_summary} "
            "mean, name them with `axes=`."
        )
    if scene.size("Q") > 1:
        problem = f"{path} does not say what its axes {scene.axes_summary} mean"
        raise FileError(f"{problem}. Name them with `axes=`, such as CZYX.")
    return number, scene
