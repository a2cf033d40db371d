"""Writing a cubic spline of a PSF for the localisation programs SMAP, DECODE and Picasso."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._source import import_optional


class SplineCalibration(NamedTuple):
    """A tricubic PSF, from the deepest emitter to the shallowest as those programs expect."""

    coefficients: Float[np.ndarray, "z y x 4 4 4"]
    """For each (z, y, x) cell, the coefficient of zⁱ yʲ xᵏ at [i, j, k], in the cell's coordinates."""
    focus_knot: int  # the index of the knot at which z is 0
    z_step: float  # in µm
    pixel: float  # the pixel size, in µm
    notes: dict[str, float]  # numbers for the user's records, which no program reads


def write_smap(path: Path, spline: SplineCalibration) -> None:
    """Write a version 5 MATLAB file, whose keys are dictated by SMAP. DECODE reads it too."""
    from scipy.io import savemat

    planes, rows, columns = spline.coefficients.shape[:3]
    cspline = {
        "coeff": spline.coefficients.transpose(1, 2, 0, 3, 5, 4).reshape(rows, columns, planes, 64),
        "dz": 1e3 * spline.z_step,
        "z0": float(spline.focus_knot),
        "x0": columns / 2 + 1,
        "mirror": 0.0,
        "normf": 1.0,
    }
    everywhere = np.array([-np.inf, np.inf])
    calibration = {"cspline": cspline, "EMon": 0.0, "Xrange": everywhere, "Yrange": everywhere}
    with path.open("wb") as file:
        savemat(file, {"SXY": calibration, "diffpsf": spline.notes}, do_compression=True)


def write_picasso(path: Path, spline: SplineCalibration) -> None:
    planes, rows, columns = spline.coefficients.shape[:3]
    metadata = {
        "model": "spline-3d",
        "n_data": [columns + 1, rows + 1, planes + 1],
        "n_intervals": [columns, rows, planes],
        "box": columns + 1,
        "oversampling": 1.0,
        "lateral_centered": True,
        "z_center": float(spline.focus_knot),
        "z_init": float(spline.focus_knot if 0 < spline.focus_knot < planes else planes / 2),
        "z_step_nm": 1e3 * spline.z_step,
        # The spline's z is the emitter's true depth, so Picasso must not rescale it.
        "magnification_factor": 1.0,
        "photon_scale": 1.0,
        "n_channels": 1,
        "pixelsize": 1e3 * spline.pixel,
        "diffpsf": spline.notes,
    }
    with import_optional("h5py", format_name="Picasso's").File(path, "w") as file:
        # Picasso wants this shape but reads the memory in our order, so we reshape and do not transpose.
        file["coefficients"] = spline.coefficients.reshape(64, columns, rows, planes)
        file.attrs["metadata"] = json.dumps(metadata)


SPLINE_WRITERS = {".mat": write_smap, ".hdf5": write_picasso, ".h5": write_picasso}
