"""Cubic splines of a PSF, in the layouts of localisation programs."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._source import need


class Spline(NamedTuple):
    """Its planes run from the deepest emitter to the shallowest, as the readers expect."""

    coefficients: np.ndarray
    """(z, y, x cell; z, y, x power), with rising powers of the position in the cell."""
    zero: int
    """The knot, counted from 0, at which z is 0."""
    z_step: float
    pixel: float
    about: dict[str, float]
    """Numbers for the user's records, which no reader uses."""


def write_smap(path: Path, spline: Spline) -> None:
    """MATLAB's format 5, which DECODE reads too."""
    from scipy.io import savemat

    planes, rows, columns = spline.coefficients.shape[:3]
    cspline = {
        "coeff": spline.coefficients.transpose(1, 2, 0, 3, 5, 4).reshape(rows, columns, planes, 64),
        "dz": 1e3 * spline.z_step,
        "z0": float(spline.zero),
        "x0": columns / 2 + 1,
        "mirror": 0.0,
        "normf": 1.0,
    }
    everywhere = np.array([-np.inf, np.inf])
    calibration = {"cspline": cspline, "EMon": 0.0, "Xrange": everywhere, "Yrange": everywhere}
    with path.open("wb") as file:
        savemat(file, {"SXY": calibration, "diffpsf": spline.about}, do_compression=True)


def write_picasso(path: Path, spline: Spline) -> None:
    planes, rows, columns = spline.coefficients.shape[:3]
    metadata = {
        "model": "spline-3d",
        "n_data": [columns + 1, rows + 1, planes + 1],
        "n_intervals": [columns, rows, planes],
        "box": columns + 1,
        "oversampling": 1.0,
        "lateral_centered": True,
        "z_center": float(spline.zero),
        "z_init": float(spline.zero if 0 < spline.zero < planes else planes / 2),
        "z_step_nm": 1e3 * spline.z_step,
        # z is the true depth already.
        "magnification_factor": 1.0,
        "photon_scale": 1.0,
        "n_channels": 1,
        "pixelsize": 1e3 * spline.pixel,
        "diffpsf": spline.about,
    }
    with need("h5py", "Picasso's").File(path, "w") as file:
        # Picasso's shape is a label on the same order of numbers, so this is no transpose.
        file["coefficients"] = spline.coefficients.reshape(64, columns, rows, planes)
        file.attrs["metadata"] = json.dumps(metadata)


WRITERS = {".mat": write_smap, ".hdf5": write_picasso, ".h5": write_picasso}
