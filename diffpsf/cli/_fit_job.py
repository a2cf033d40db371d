"""One run of `diffpsf fit`: read the stacks, fit them, and write a folder of results."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import diffpsf as dp

from .._atomic import check_writable, lock_output
from .._types import Progress
from . import _setup as setup
from ._cache import enable_compilation_cache, handle_cache_warning
from ._fit_flags import CameraFlags, LabelFlags, ModelFlags, ToleranceFlags
from ._flags import FileFlags, ModalityFlags, OpticsFlags, VoxelFlags
from ._summary import print_channels, print_fit, print_written
from ._terminal import print_lines, print_table, progress_bar, with_flag_names

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Channel = dp.FitResult | dp.BeadWidths
    Result = Channel | dp.ChannelFit[Channel]

_PUPIL_FIT_FIELDS = (
    "free",
    "nuisance",
    "modes",
    "amplitude_modes",
    "field_order",
    "window",
    "max_steps",
)
_PUPIL_FIELDS = (  # These describe the pupil from which a fit starts.
    *("zernike", "pupil", "pupil_mask", "amplitude", "transmission_s", "transmission_p"),
    *("phase_image", "amplitude_image"),
)
_PUPIL_FIT_DEFAULTS = {"method": "Polar", "imagej": False, "all_devices": False}


def channels_of(result: "Result") -> "Sequence[Channel]":
    return result.channels if isinstance(result, dp.ChannelFit) else [result]


@contextlib.contextmanager
def _record_warnings(messages: list[str]) -> Iterator[None]:
    """Divert warnings into `messages`. Those about JAX's cache are reworded or dropped."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (dp.FitWarning, dp.FileWarning):
            warnings.simplefilter("always", category)
        yield
    messages += filter(None, (handle_cache_warning(str(warning.message)) for warning in caught))


@dataclasses.dataclass(frozen=True)
class FitJob:
    """The flags of a fit. Keep the names of this class and its fields: they enter `request_digest`."""

    reading: FileFlags  # which channel, time point and scene to read
    optics: OpticsFlags
    voxels: VoxelFlags
    modality: ModalityFlags
    model: ModelFlags  # which parameters are `free`, a `mask` of voxels, and any uneven planes' `z`
    camera: CameraFlags
    labels: LabelFlags  # the names of the microscope and the objective, and the date
    tolerances: ToleranceFlags  # the limits within which the quality control passes
    wavelengths: Sequence[float] | None  # one for each channel, in µm
    method: str  # the name of the algorithm that computes the PSF
    imagej: bool  # whether to write ImageJ TIFF rather than OME-TIFF
    all_devices: bool  # whether to fit on all of JAX's devices
    _widths_only: bool = False  # The underscore keeps this out of `request_digest`.

    def request_digest(self, *files: Path) -> str:
        """Return a hash of the input files and the flags, by which a resumed batch knows its fits."""
        from ..jobs._digest import digest, file_stamps

        return digest([file_stamps(self._inputs(files)), self])

    def _inputs(self, files: Sequence[Path]) -> list[Path]:
        from ..io._source import existing_path

        return [existing_path(path) for path in (*files, self.model.mask) if path is not None]

    def without_pupil_flags(self) -> "FitJob":
        """Return this job without the flags that --widths-only has no use for."""
        model = dataclasses.replace(self.model, **dict.fromkeys(_PUPIL_FIT_FIELDS))
        optics = dataclasses.replace(self.optics, **dict.fromkeys(_PUPIL_FIELDS))
        return dataclasses.replace(self, model=model, optics=optics, **_PUPIL_FIT_DEFAULTS)

    def pupil_flags(self) -> list[str]:
        """Return the flags that were given and only concern the fit of a pupil."""
        given = setup.without_none(vars(self.model) | vars(self.optics))
        names = [name for name in (*_PUPIL_FIT_FIELDS, *_PUPIL_FIELDS) if name in given]
        names += [
            name for name, value in _PUPIL_FIT_DEFAULTS.items() if getattr(self, name) != value
        ]
        return [*map(setup.flag_for, names)]

    def supersedes(self, saved: "Result", files: Sequence[Path]) -> bool:
        """Return whether `saved` holds only the widths that this job's pupil fit would measure again."""
        first = channels_of(saved)[0]
        if self._widths_only or isinstance(first, dp.FitResult):
            return False
        same_request = first.provenance.get("request") == self.without_pupil_flags().request_digest(
            *files
        )
        return same_request and not first.large_beads

    def run(
        self, files: list[Path], folder: Path, overwrite: bool, quiet: bool = False
    ) -> "Result":
        """Fit one pupil to all the files, or a pupil to each colour channel. Or only measure widths."""
        file_warnings: list[str] = []
        with _record_warnings(file_warnings):
            stacks, multichannel = self._read_stacks(files)
        for message in (file_warnings := list(dict.fromkeys(file_warnings))):
            warnings.warn(message, stacklevel=1)
        modality = setup.build_modality(self.modality, self.optics)
        # Colour channels differ in their wavelength, and must agree in all else.
        first_colour = next((stack for stack in stacks if stack.wavelength), stacks[0])
        alike = [dataclasses.replace(s, wavelength=first_colour.wavelength) for s in stacks]
        required = self._required_values(alike if multichannel else stacks)

        from ..report._outputs import write_channel_outputs, write_outputs

        enable_compilation_cache()
        overwrite, stale = self._check_folder(files, folder, multichannel, overwrite)
        fits_coverslip = bool({"tilt", "thickness"} & set(self.model.free or ()))
        microscope = setup.build_microscope(self.optics, required, fits_coverslip)
        fit_warnings: list[str] = []
        with lock_output(folder / "result.json"), progress_bar() as report:
            with _record_warnings(fit_warnings):
                result = self._measure(stacks, multichannel, microscope, modality, required, report)
            # The summary already shows each fit's own message.
            in_summary = [fit.message for fit in channels_of(result)]
            fit_warnings = [text for text in fit_warnings if text not in in_summary]
            for message in fit_warnings:
                warnings.warn(message, stacklevel=1)
            for fit in channels_of(result):  # The provenance is saved, and the report shows it.
                fit.provenance.update(
                    sources=self._value_sources(required, multichannel),
                    request=self.request_digest(*files),
                    labels=setup.without_none(vars(self.labels)),
                    tolerances=setup.without_none(vars(self.tolerances)),
                    warnings=[*map(with_flag_names, file_warnings + fit_warnings)],
                )
            report("Writing the report", 0.8)
            # The writers also judge the optics. A single channel's verdict is printed before plotting.
            if isinstance(result, dp.ChannelFit):
                write_all = functools.partial(write_channel_outputs, imagej=self.imagej)
                verdicts = write_all(folder, result, stacks, overwrite=overwrite)
                print_summary = functools.partial(print_channels, result, verdicts, folder)
            else:
                announce = None if quiet else functools.partial(print_fit, result)
                write = functools.partial(write_outputs, imagej=self.imagej, overwrite=overwrite)
                paths, _ = write(folder, result, stacks, on_verdict=announce)
                print_summary = functools.partial(print_written, paths)
            if isinstance(channels_of(result)[0], dp.BeadWidths):
                for path in stale:
                    path.unlink(missing_ok=True)
        if not quiet:
            print_summary()
            rows = required.table_rows()  # Each is a name, a value and the value's source.
            print_lines("", "If one of these inputs is wrong, so is the result:")
            print_table([row for row in rows if not multichannel or row[0] != "wavelength"], "<<<")
        return result

    def _check_folder(
        self, files: list[Path], folder: Path, multichannel: bool, overwrite: bool
    ) -> tuple[bool, list[Path]]:
        """Raise if the results cannot be written. Return whether to replace the files in `folder`, and
        the files of an earlier fit's pupil, which must not stay beside a result that has no pupil."""
        from ..io._result_file import channel_folder
        from ..report._outputs import channel_paths, pupil_paths, widths_paths

        if (folder / ("result.json" if multichannel else "channels.json")).exists():
            raise ValueError(
                f"{folder} holds a fit of another number of channels. Choose another folder."
            )
        saved = None
        with contextlib.suppress(dp.FileError):
            saved = dp.load(folder)
        folders = [] if multichannel else [folder]
        if isinstance(saved, dp.ChannelFit):
            folders = [folder / channel_folder(number) for number in saved.numbers]
        paths = channel_paths(folder) if multichannel else widths_paths(folder)
        replace = overwrite or (saved is not None and self.supersedes(saved, files))
        check_writable(paths, replace)
        new = [] if self._widths_only else [p for f in folders for p in pupil_paths(f, self.imagej)]
        check_writable(new, overwrite)
        had_pupil = saved is not None and isinstance(channels_of(saved)[0], dp.FitResult)
        old = [
            p for f in folders for kind in (False, True) for p in pupil_paths(f, kind) if had_pupil
        ]
        inputs = self._inputs(files)
        if clash := [p for p in paths + new if p.exists() and any(map(p.samefile, inputs))]:
            raise ValueError(
                f"{clash[0]} is an input, and would be replaced. Choose another folder."
            )
        return replace, [p for p in old if p.exists() and not any(map(p.samefile, inputs))]

    def _measure(
        self,
        stacks: "list[dp.Stack]",
        multichannel: bool,
        microscope: "dp.Microscope",
        modality: "dp.Modality",
        required: setup.RequiredValues,
        report: Progress,
    ) -> "Result":
        import jax

        from ..fitting._measure_widths import BeadRecording

        if not multichannel:
            # The flags have overridden the files' optics, which must not be compared with them again.
            stacks = [dataclasses.replace(stack, na=None, wavelength=None) for stack in stacks]
        camera, mask = dp.Camera(**vars(self.camera)), self._read_mask()
        options = setup.without_none(dict(vars(self.model), mask=mask))
        given = stacks, microscope, required.spacing
        if self._widths_only:
            report("Measuring the beads", 0.1)
            measure = dp.measure_channels if multichannel else dp.measure_widths
            return measure(*given, camera=camera, modality=modality, **options)
        if not multichannel:
            stated = self.model.z, self.model.bead_diameter or 0.0, camera, modality, mask
            BeadRecording.checked(*given, *stated).require_small_beads(for_pupil=True)
        return (dp.fit_channels if multichannel else dp.fit)(
            *given,
            pupil=setup.build_pupil(self.optics, float(microscope.wavelength)),
            camera=camera,
            modality=modality,
            method=setup.find_method(self.method),
            progress=lambda description, fraction: report(description, 0.8 * fraction),
            devices=jax.devices() if self.all_devices else None,
            **options,
        )

    def _read_mask(self) -> "NDArray[np.bool_] | None":
        if self.model.mask is None:
            return None
        used = dp.read_stack(self.model.mask).data != 0
        return used[0] if len(used) == 1 else used

    def _read_stacks(self, files: list[Path]) -> "tuple[list[dp.Stack], bool]":
        """Return the stacks, and whether they are colour channels of the same beads."""
        from ..io._volumes import VolumeSeries

        reading = vars(self.reading)
        try:
            count = len(VolumeSeries.from_file(files[0], **reading).channels)
        except dp.FileError as error:
            if not files[0].is_dir():
                raise
            hint = (
                "If it has a stack for each colour, list those files in the order of --wavelengths."
            )
            raise type(error)(f"{error} {hint}") from None
        file_per_colour = count == 1 and len(files) == len(self.wavelengths or ()) > 1
        if (count == 1 or len(files) > 1) and not file_per_colour:
            if count > 1 or self.wavelengths:
                raise ValueError(
                    "Several channels are fitted from one file at a time, or from a file for each of "
                    "--wavelengths. Fit the files apart with --each, or pick a channel with --channel "
                    "and give its --wavelength."
                )
            return [dp.read_stack(file, **reading) for file in files], False
        if file_per_colour:
            stacks, count = [dp.read_stack(file, **reading) for file in files], len(files)
        else:
            stacks = [dp.read_stack(files[0], **dict(reading, channel=c)) for c in range(count)]
        if self.modality.name == "two-photon":  # The laser's wavelength serves all channels.
            return stacks, True
        # --wavelength may stand for the only fluorescent channel that states no wavelength.
        unknown = sum(not stack.wavelength and stack.modality != "brightfield" for stack in stacks)
        ambiguous = unknown != 1 if self.optics.wavelength else unknown == count
        if len(self.wavelengths) != count if self.wavelengths else ambiguous:
            raise ValueError(
                f"{files[0]} has {count} channels. Give a wavelength for each, as in --wavelengths "
                "450nm,520nm (0 skips one), or pick one with --channel."
            )
        wavelengths = self.wavelengths or [s.wavelength or self.optics.wavelength for s in stacks]
        pairs = zip(stacks, wavelengths, strict=True)
        return [dataclasses.replace(stack, wavelength=w or None) for stack, w in pairs], True

    def _required_values(self, stacks: "list[dp.Stack]") -> setup.RequiredValues:
        """Return the NA, wavelength, immersion index and voxel size, on which the stacks must agree."""
        per_stack = [setup.RequiredValues(self.optics, self.voxels, stack) for stack in stacks]
        for stack, required in zip(stacks, per_stack, strict=True):
            name = stack.origin["file"]  # the file from which the stack was read
            if len(stack.data) == 1:
                raise ValueError(
                    f"{name} has no z axis, and a single plane leaves a sign ambiguity in the "
                    "aberrations. Record a z stack; if z is stored as time, name the axes with --axes."
                )
            if (z := self.model.z) is not None and len(z) > 1:
                required.values["z_step"] = (z[-1] - z[0]) / (len(z) - 1)
                required.sources["z_step"] = "--z-positions, on average"
            required.require_all(f" in {name}")
            rows = zip(required.table_rows(), per_stack[0].table_rows(), strict=True)
            for (key, value, _), (_, first_value, _) in rows:
                if value != first_value:
                    raise ValueError(
                        f"{name} has {key} {value}, but the first stack has {first_value}. Fit them "
                        f"one at a time, or set {setup.flag_for(key)} for all."
                    )
        return per_stack[0]

    def _value_sources(self, required: setup.RequiredValues, multichannel: bool) -> dict[str, str]:
        """Return where each input of the fit came from (a flag, for example), for the report."""
        sources = required.sources | {
            name: "estimated" if getattr(self.camera, name) is None else setup.flag_for(name)
            for name in ("offset", "photons_per_count")
        }
        sources["bead_diameter"] = "--bead-diameter" if self.model.bead_diameter else "not given"
        sources |= {"widths_only": "--widths-only"} if self._widths_only else {}
        from_flag = {"wavelength": "--wavelengths"} if multichannel and self.wavelengths else {}
        return sources | from_flag
