"""Exporting a PSF for deconvolution, and a wavefront for a deformable mirror or a light modulator."""

from pathlib import Path

import numpy as np
import tifffile

from .._atomic import atomic_write
from ..imaging.modalities._modality import Modality
from ..io._source import ChannelMetadata
from ..io.writers._tiff import OutputHeader, write_ome, write_tiff
from ..methods.polar._polar import Polar  # the default method of computing a PSF
from ..metrics._focus import psf_centre, wavefront
from ..optics._grid import Grid
from ..optics._microscope import Microscope
from ..optics._pupil import Pupil


def export_psf(
    path: Path,
    scope: Microscope,
    pupil: Pupil,
    modality: Modality,  # the kind of microscope, such as confocal
    grid: Grid,
    ome: bool,  # whether to write OME-TIFF rather than ImageJ's TIFF
    overwrite: bool,
) -> Grid:
    """Write a float32 PSF that sums to 1, with the focus in the middle voxel, and return its grid.

    The sides are made odd, because programs disagree on where the middle of an even side is.
    """
    grid = Grid([side | 1 for side in grid.shape], grid.spacing)
    focus = psf_centre(scope, pupil)  # the z of the best focus, in µm
    grid = Grid(grid.shape, grid.spacing, z=grid.z + focus)
    psf = np.asarray(modality.build(Polar, scope, grid, pupil, focus, integrate_pixels=True)())
    psf = (psf / psf.sum(dtype=float)).astype(np.float32)
    with atomic_write([path], overwrite) as (draft,):  # This temporary file is renamed at the end.
        if ome:
            emission, excitation = float(scope.wavelength), modality.excitation
            if modality.name == "two-photon":  # In two-photon, `scope.wavelength` is the laser's.
                emission, excitation = None, emission
            channel = ChannelMetadata("PSF", emission, excitation, modality.name)
            na, n_immersion = (round(float(value), 6) for value in (scope.na, scope.n_immersion))
            header = OutputHeader((1, 1, *psf.shape), grid.spacing, [channel], na, n_immersion)
            write_ome(draft, psf, psf.dtype, header)
        else:
            write_tiff(draft, psf, grid.spacing, imagej=True)
    return grid


def export_phase(
    path: Path, scope: Microscope, pupil: Pupil, pixels: int, sign: int, wrap: bool, overwrite: bool
) -> None:
    """Write `sign` times the optical path over the pupil, `pixels` wide and 0 outside the NA.

    Values are in µm. With `wrap`, or in a PNG or BMP file, they are 256ths of a wavelength, modulo 256.
    """
    image = np.nan_to_num(sign * wavefront(scope, pupil, pixels))
    levels = (np.round(256 * image / float(scope.wavelength)) % 256).astype(np.uint8)
    with atomic_write([path], overwrite) as (draft,):
        if path.suffix.lower() in (".png", ".bmp"):
            from PIL import Image

            Image.fromarray(levels).save(draft, path.suffix[1:])
        else:
            tifffile.imwrite(draft, levels if wrap else image.astype(np.float32))
