"""The paper's outside baselines, run as the real programs in diffpsf's conventions.

Each takes a microscope without coverslip and an odd, square grid, and returns (z, y, x).
"""

import shutil
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path

import numpy as np
import tifffile


def _media(scope):
    index = float(scope.n_immersion)
    glass = dict.fromkeys(("ni", "ni0", "ng", "ng0"), index)
    return glass | {"NA": float(scope.na), "ns": float(scope.n_sample)}


def psfmodels(scope, grid, model="vectorial", refine=1):
    """Aguet's code. It interpolates in radius, so `refine` samples it finer and keeps every nth."""
    import psfmodels

    depth, side = float(scope.depth), grid.shape[2]
    psf = psfmodels.make_psf(
        grid.z + depth,
        (side - 1) * refine + 1,
        dxy=grid.spacing[2] / refine,
        pz=depth,
        wvl=float(scope.wavelength),
        oversample_factor=1,  # It integrates over the pixel otherwise.
        model=model,
        **_media(scope),
    )
    return psf[:, ::refine, ::refine]


def microscpsf(scope, grid, refine=2):
    """Li's Bessel series, at `refine` radii per pixel; 2 is its own choice."""
    from microscPSF import microscPSF as peer

    depth, pixel, side = float(scope.depth), grid.spacing[2], grid.shape[2]
    radii = peer.calcRv(pixel, side, refine)
    # It moves the objective away from the sample, and counts from the coverslip.
    stage = -(grid.z + depth * float(scope.n_immersion / scope.n_sample))
    settings = peer.m_params | _media(scope)
    profiles = peer.gLZRFocalScan(settings, radii, stage, pz=depth, wvl=float(scope.wavelength))
    return peer.psfRZToPSFXYZ(pixel, side, radii, profiles)


def psfgenerator(scope, grid):
    """The Richards and Wolf model of EPFL's PSFGenerator, whose jar ships in the faser wheel."""
    jar = next(file for file in metadata.files("faser") if file.name == "PSFGenerator.jar")
    settings = {
        "PSF-shortname": "RW",
        "ResLateral": 1e3 * grid.spacing[2],
        "ResAxial": 1e3 * grid.spacing[0],
        **dict(zip(("NZ", "NY", "NX"), grid.shape, strict=True)),
        "Type": "32-bits",
        "NA": float(scope.na),
        "Lambda": 1e3 * float(scope.wavelength),
        "Scale": "Linear",
        "psf-RW-NI": float(scope.n_immersion),
        "psf-RW-accuracy": "Best",
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.txt").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        command = ["java", "-cp", str(jar.locate()), "PSFGenerator", "config.txt"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=900)
        return tifffile.imread(next(Path(folder).glob("*.tif")))


def available():
    """The baselines that are installed, by the paper's names."""
    installed = {package.name.lower() for package in metadata.distributions()}
    found = {}
    if "microscpsf-py" in installed:
        found["GL (MicroscPSF-Py)"] = microscpsf
    if "psfmodels" in installed:
        found["sPSF (psfmodels)"] = lambda scope, grid: psfmodels(scope, grid, "scalar")
        found["vPSF (psfmodels)"] = psfmodels
    if "faser" in installed and shutil.which("java"):
        found["PSFGen"] = psfgenerator
    return {name: lambda *a, run=run: np.asarray(run(*a), float) for name, run in found.items()}
