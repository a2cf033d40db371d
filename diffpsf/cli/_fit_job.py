"""One run of `diffpsf fit`: from files and flags to a folder."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import diffpsf as dp

from .._types import Parsed
from . import _setup as setup
from ._cache import mend_cache, speed_up_compiling
from ._fit_flags import CameraFlags, LabelFlags, ModelFlags, ToleranceFlags
from ._flags import FileFlags, ModalityFlags, OpticsFlags, VoxelFlags
from ._summary import print_channels, print_fit, print_written
from ._terminal import print_table, progress_bar


@contextlib.contextmanager
def _noted(doubts: list[str]) -> Iterator[None]:
    """Keep the warnings, for the terminal and the report."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (dp.FitWarning, dp.FileWarning):
            warnings.simplefilter("always", category)
        yield
    doubts += filter(None, (mend_cache(str(warning.message)) for warning in caught))


@dataclasses.dataclass(frozen=True)
class FitJob:
    reading: FileFlags
    optics: OpticsFlags
    voxels: VoxelFlags
    modality: ModalityFlags
    model: ModelFlags
    camera: CameraFlags
    labels: LabelFlags
    tolerances: ToleranceFlags
    wavelengths: tuple[float, ...] | None
    method: str
    imagej: bool
    all_devices: bool

    def request(self, file: Path) -> str:
        """Tells a finished fit from one of other data, or with other flags."""
        from ..io._source import existing
        from ..jobs._digest import digest, file_stamps

        paths = [existing(path) for path in (file, self.model.mask) if path is not None]
        return digest([file_stamps(paths), self])

    def run(self, files: list[Path], folder: Path, overwrite: bool, quiet: bool = False) -> Parsed:
        """Returns the `FitResult`, or the `ChannelFit` of a file with several channels."""
        doubts: list[str] = []
        with _noted(doubts):
            stacks, several = self._read(files)
        for doubt in (doubts := list(dict.fromkeys(doubts))):
            warnings.warn(doubt, stacklevel=1)
        imaging = setup.modality(self.modality, self.optics)
        inputs = self._inputs(stacks, several)

        import jax

        from .._atomic import check_writable, owning
        from ..report import _outputs as outputs

        if (folder / ("result.json" if several else "channels.json")).exists():
            raise ValueError(
                f"{folder} holds a fit of another number of channels. Choose another folder."
            )
        planned = (
            outputs.channel_paths(folder) if several else outputs.output_paths(folder, self.imagej)
        )
        check_writable(planned, overwrite)
        speed_up_compiling()
        layered = bool({"tilt", "thickness"} & set(self.model.free or ()))
        scope, said = setup.microscope(self.optics, inputs, layered), []
        if not quiet:
            print_table(
                [row for row in inputs.rows() if not several or row[0] != "wavelength"], "<<<"
            )
        with owning(folder / "result.json"), progress_bar() as report:
            with _noted(said):
                result = (dp.fit_channels if several else dp.fit)(
                    # The stacks agree once the flags have overridden what their files say.
                    stacks
                    if several
                    else [dataclasses.replace(s, na=None, wavelength=None) for s in stacks],
                    scope,
                    inputs.spacing,
                    pupil=setup.pupil(self.optics, float(scope.wavelength)),
                    camera=dp.Camera(**vars(self.camera)),
                    modality=imaging,
                    method=setup.method(self.method),
                    progress=lambda description, share: report(description, 0.8 * share),
                    devices=jax.devices() if self.all_devices else None,
                    **setup.given(vars(self.model) | {"mask": self._mask()}),
                )
            fits = result.channels if isinstance(result, dp.ChannelFit) else [result]
            said = [text for text in said if text not in (fit.message for fit in fits)]
            for doubt in said:
                warnings.warn(doubt, stacklevel=1)
            for fit in fits:
                fit.provenance.update(
                    self._record(inputs, files[0], several), warnings=doubts + said
                )
            report("Writing the report", 0.8)
            options: Parsed = {"imagej": self.imagej, "overwrite": overwrite}
            if isinstance(result, dp.ChannelFit):
                verdicts = outputs.write_channel_outputs(folder, result, stacks, **options)
                summarise = functools.partial(print_channels, result, verdicts, folder)
            else:
                announce = None if quiet else functools.partial(print_fit, result)
                paths, _ = outputs.write_outputs(
                    folder, result, stacks, **options, announce=announce
                )
                summarise = functools.partial(print_written, paths)
        if not quiet:
            summarise()
        return result

    def _mask(self) -> Parsed:
        if self.model.mask is None:
            return None
        used = dp.read_stack(self.model.mask).data != 0
        return used[0] if len(used) == 1 else used

    def _read(self, files: list[Path]) -> tuple[list, bool]:
        """The stacks, and whether they are the channels of one file."""
        from ..io._volumes import Volumes

        picks: Parsed = vars(self.reading)
        count = len(Volumes.of(files[0], **picks).channels)
        if count == 1 or len(files) > 1:
            if count > 1 or self.wavelengths:
                raise ValueError(
                    "Several channels are fitted from one file at a time. Fit the files apart with "
                    "--each, or pick a channel with --channel and give its --wavelength."
                )
            return [dp.read_stack(file, **picks) for file in files], False
        stacks = [dp.read_stack(files[0], **picks | {"channel": c}) for c in range(count)]
        unknown = sum(not s.wavelength and s.modality != "brightfield" for s in stacks)
        if self.modality.name == "two-photon":
            return stacks, True
        if (self.wavelengths and len(self.wavelengths) != count) or (
            not self.wavelengths and (unknown != 1 if self.optics.wavelength else unknown == count)
        ):
            raise ValueError(
                f"{files[0]} has {count} channels. Give a wavelength for each, as in --wavelengths "
                "450nm,520nm (0 skips one), or pick one with --channel."
            )
        colours = self.wavelengths or [s.wavelength or self.optics.wavelength for s in stacks]
        return [
            dataclasses.replace(s, wavelength=w or None)
            for s, w in zip(stacks, colours, strict=True)
        ], True

    def _inputs(self, stacks: list, several: bool) -> setup.Inputs:
        if several:
            stacks = [next((stack for stack in stacks if stack.wavelength), stacks[0])]
        return _agreed(stacks, self.optics, self.voxels, self.model.z)

    def _record(self, inputs: setup.Inputs, file: Path, several: bool) -> dict[str, Parsed]:
        sources = inputs.sources | {
            name: "estimated" if getattr(self.camera, name) is None else setup.flag(name)
            for name in ("offset", "photons_per_count")
        }
        sources["bead_diameter"] = "--bead-diameter" if self.model.bead_diameter else "not given"
        sources |= {"wavelength": "--wavelengths"} if several and self.wavelengths else {}
        checks = {name: setup.given(vars(getattr(self, name))) for name in ("labels", "tolerances")}
        return {"sources": sources, "request": self.request(file)} | checks


def _agreed(stacks: list, optics: OpticsFlags, voxels: VoxelFlags, z: Parsed) -> setup.Inputs:
    first, *others = (setup.Inputs(optics, voxels, stack) for stack in stacks)
    for stack, inputs in zip(stacks, (first, *others), strict=True):
        name = stack.origin["file"]
        if len(stack.data) == 1:
            raise ValueError(
                f"{name} has no z axis, and a single plane leaves a sign ambiguity in the "
                "aberrations. Record a z stack; if z is stored as time, name the axes with --axes."
            )
        if z is not None and len(z) > 1:
            inputs.values["z_step"] = (z[-1] - z[0]) / (len(z) - 1)
            inputs.sources["z_step"] = "--z-positions, on average"
        inputs.require(f" in {name}")
        for (key, value, _), (_, other, _) in zip(inputs.rows(), first.rows(), strict=True):
            if value != other:
                raise ValueError(
                    f"{name} has {key} {value}, but the first stack has {other}. Fit them one at a "
                    f"time, or set {setup.flag(key)} for all."
                )
    return first
