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
from . import _setup as setup
from ._cache import enable_compilation_cache, handle_cache_warning
from ._fit_flags import CameraFlags, LabelFlags, ModelFlags, ToleranceFlags
from ._flags import FileFlags, ModalityFlags, OpticsFlags, VoxelFlags
from ._summary import print_channels, print_fit, print_written
from ._terminal import print_table, progress_bar, with_flag_names

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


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

    def request_digest(self, file: Path) -> str:
        """Return a hash of the input files and the flags, by which a resumed batch knows its fits."""
        from ..io._source import existing_path
        from ..jobs._digest import digest, file_stamps

        paths = [existing_path(path) for path in (file, self.model.mask) if path is not None]
        return digest([file_stamps(paths), self])

    def run(
        self, files: list[Path], folder: Path, overwrite: bool, quiet: bool = False
    ) -> "dp.FitResult | dp.ChannelFit":
        """Fit one pupil to all the files, or a pupil to each channel of a single file."""
        file_warnings: list[str] = []
        with _record_warnings(file_warnings):
            stacks, multichannel = self._read_stacks(files)
        for message in (file_warnings := list(dict.fromkeys(file_warnings))):
            warnings.warn(message, stacklevel=1)
        modality = setup.build_modality(self.modality, self.optics)
        first_colour = next((stack for stack in stacks if stack.wavelength), stacks[0])
        required = self._required_values([first_colour] if multichannel else stacks)

        import jax

        from ..report._outputs import (
            channel_paths,
            output_paths,
            write_channel_outputs,
            write_outputs,
        )

        if (folder / ("result.json" if multichannel else "channels.json")).exists():
            raise ValueError(
                f"{folder} holds a fit of another number of channels. Choose another folder."
            )
        paths = channel_paths(folder) if multichannel else output_paths(folder, self.imagej)
        check_writable(paths, overwrite)
        enable_compilation_cache()
        fits_coverslip = bool({"tilt", "thickness"} & set(self.model.free or ()))
        microscope = setup.build_microscope(self.optics, required, fits_coverslip)
        if not quiet:
            rows = required.table_rows()  # Each is a name, a value and the value's source.
            rows = [row for row in rows if not multichannel or row[0] != "wavelength"]
            print_table(rows, align="<<<")
        # The flags have overridden the files' optics, which the fit must not compare with them again.
        without_optics = [dataclasses.replace(stack, na=None, wavelength=None) for stack in stacks]
        fit_warnings: list[str] = []
        with lock_output(folder / "result.json"), progress_bar() as report:
            with _record_warnings(fit_warnings):
                result = (dp.fit_channels if multichannel else dp.fit)(
                    stacks if multichannel else without_optics,
                    microscope,
                    required.spacing,
                    pupil=setup.build_pupil(self.optics, float(microscope.wavelength)),
                    camera=dp.Camera(**vars(self.camera)),
                    modality=modality,
                    method=setup.find_method(self.method),
                    progress=lambda description, fraction: report(description, 0.8 * fraction),
                    devices=jax.devices() if self.all_devices else None,
                    **setup.without_none(dict(vars(self.model), mask=self._read_mask())),
                )
            fits = result.channels if isinstance(result, dp.ChannelFit) else [result]
            # The summary already shows each fit's own message.
            in_summary = [fit.message for fit in fits]
            fit_warnings = [text for text in fit_warnings if text not in in_summary]
            for message in fit_warnings:
                warnings.warn(message, stacklevel=1)
            for fit in fits:  # The provenance is saved with the fit, and its report shows it.
                fit.provenance.update(
                    sources=self._value_sources(required, multichannel),
                    request=self.request_digest(files[0]),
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
        if not quiet:
            print_summary()
        return result

    def _read_mask(self) -> "NDArray[np.bool_] | None":
        if self.model.mask is None:
            return None
        used = dp.read_stack(self.model.mask).data != 0
        return used[0] if len(used) == 1 else used

    def _read_stacks(self, files: list[Path]) -> "tuple[list[dp.Stack], bool]":
        """Return the stacks, and whether they are the channels of one file."""
        from ..io._volumes import VolumeSeries

        reading = vars(self.reading)
        count = len(VolumeSeries.from_file(files[0], **reading).channels)
        if count == 1 or len(files) > 1:
            if count > 1 or self.wavelengths:
                raise ValueError(
                    "Several channels are fitted from one file at a time. Fit the files apart with "
                    "--each, or pick a channel with --channel and give its --wavelength."
                )
            return [dp.read_stack(file, **reading) for file in files], False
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
        from_flag = {"wavelength": "--wavelengths"} if multichannel and self.wavelengths else {}
        return sources | from_flag
