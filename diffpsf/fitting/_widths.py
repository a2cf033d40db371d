"""`BeadWidths`, which holds what was measured on beads without fitting a pupil."""

import dataclasses
import os
from pathlib import Path
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float

from .._atomic import write_all
from ..imaging.modalities._modality import Modality
from ..numerics._arrays import to_host
from ..optics._microscope import Microscope
from ._document import JsonObject, as_array, json_text, restore_microscope
from ._records import FittedStack, MeasuredBead, Rejected
from ._registration import BeadPositions
from ._routine_check import field_centre, fwhm_statistics
from .diagnose._status import Finding


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BeadWidths:
    """The widths and positions of beads, which `measure_widths` finds without fitting a pupil.

    It has no wavefront, Strehl ratio or PSF. Of `large_beads`, only the positions are measured.

    Attributes:
        microscope: The optics as they were stated.
        modality: How the beads were imaged.
        beads: The beads that were measured.
        rejected: The spots that were left out.
        stacks: The shape and the voxels of each stack. Its camera is as stated, without estimates.
        bead_diameter: The stated diameter in µm, or 0.
        provenance: Where the inputs came from.
        findings: The problems that were found in the input.
    """

    microscope: Microscope
    modality: Modality
    beads: tuple[MeasuredBead, ...]
    rejected: tuple[Rejected, ...]
    stacks: tuple[FittedStack, ...]
    bead_diameter: float
    provenance: JsonObject
    findings: tuple[Finding, ...] = ()
    _FILE_KIND: ClassVar[str] = "diffpsf widths"
    _FILE_FORMAT: ClassVar[int] = 1

    @property
    def fwhm(self) -> Float[np.ndarray, "3"]:
        """The mean (z, y, x) FWHM in µm of the beads that a Gaussian fits well, or NaN."""
        return fwhm_statistics(self).mean

    @property
    def large_beads(self) -> bool:
        """Whether the beads are too large to show the PSF. They still give the chromatic offsets."""
        return self.beads[0].diameter is not None

    @property
    def converged(self) -> bool:
        """Whether the numbers can be relied on. The name is that of the same test of a `FitResult`."""
        return not any(finding.undermines for finding in self.findings)

    @property
    def status(self) -> str:
        """One of "widths only", "large beads" and "doubtful input"."""
        if not self.converged:
            return "doubtful input"
        return "large beads" if self.large_beads else "widths only"

    @property
    def message(self) -> str:
        """What the status means here."""
        if not self.converged:
            return " ".join(finding.message for finding in self.findings if finding.undermines)
        measured = "the beads' centres" if self.large_beads else "the widths"
        return f"Only {measured} were measured, and no pupil was fitted."

    @property
    def files(self) -> list[str]:
        """The names of the files that the stacks came from."""
        return [os.path.basename(e["file"]) for e in self.provenance["inputs"] if "file" in e]

    @property
    def _bead_positions(self) -> BeadPositions:
        """What the registration of colour channels needs to know of these beads."""
        scope = to_host(self.microscope) or self.microscope  # NumPy leaves need no compiling.
        variances = np.array([bead.position_error for bead in self.beads]).T ** 2
        return BeadPositions(
            np.array([bead.position for bead in self.beads]),
            np.array([np.diag(variance) for variance in variances]),
            np.array([bead.brightness for bead in self.beads]),
            field_centre(self),
            float(scope.wavelength / scope.rim),  # `rim` is the usable NA.
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a JSON file from which `diffpsf.load` restores this result."""
        write_all({Path(path): self._to_json()}, overwrite)

    def _to_json(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return json_text({"format": self._FILE_FORMAT, "kind": self._FILE_KIND} | fields)

    @classmethod
    def _from_document(cls, saved: JsonObject) -> Self:
        if not saved["beads"]:
            raise ValueError("no beads")
        rejected = [(s["stack"], as_array(s["position"]), s["reason"]) for s in saved["rejected"]]
        return cls(
            microscope=restore_microscope(saved["microscope"]),
            modality=Modality(**saved["modality"]),
            beads=tuple(map(MeasuredBead._from_document, saved["beads"])),
            rejected=tuple(Rejected(*spot) for spot in rejected),
            stacks=tuple(map(FittedStack._from_document, saved["stacks"])),
            bead_diameter=float(saved["bead_diameter"]),
            provenance=dict(saved["provenance"]),
            findings=tuple(Finding(**finding) for finding in saved["findings"]),
        )

    def __repr__(self) -> str:
        counts = f"{len(self.beads)} used, {len(self.rejected)} rejected"
        widths = ", ".join(f"{a} {1e3 * w:.0f}" for a, w in zip("zyx", self.fwhm, strict=True))
        widths = "" if self.large_beads else f"; FWHM {widths} nm"
        return f"<BeadWidths: {self.status}, {counts}{widths}>"
