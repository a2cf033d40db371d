"""Saving and loading deconvolution networks and training checkpoints: NPZ files with a JSON header."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._atomic import atomic_write
from .._errors import FileError, UnsupportedFileError
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..deconvolution.learned._unet import initial_weights
from ..fitting._document import as_json, restore_microscope, restore_pupil
from ..imaging.modalities._modality import Modality
from ..io._open import as_file_errors
from ..io._source import damage_error, existing_path

_FORMAT_VERSION = 1
_NETWORK_KIND = "diffpsf network"
_MAX_UNPACKED_BYTES = 2**26  # A larger archive cannot be ours: a checkpoint is a twentieth of this.


def write_arrays(
    path: Path, header: Mapping[str, object], arrays: Sequence[jax.Array], overwrite: bool
) -> None:
    text = np.frombuffer(json.dumps({"format": _FORMAT_VERSION, **header}).encode(), np.uint8)
    with atomic_write([path], overwrite) as (draft,), draft.open("wb") as file:
        np.savez(file, *map(np.asarray, arrays), header=text)


def read_arrays(
    path: Path, kind: str, templates: Sequence[jax.Array]
) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the JSON header, and arrays that are checked to be finite and shaped like `templates`."""
    wrong_kind = FileError(f"{path} is no {kind}. Give the file that `diffpsf train` wrote.")
    if existing_path(path).is_dir():
        raise wrong_kind
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # Every ZIP archive, and so every NPZ file, starts this way.
            raise wrong_kind
    with as_file_errors(path):  # This turns the exceptions from a damaged file into a `FileError`.
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if "header.npy" not in sizes or sum(sizes.values()) > _MAX_UNPACKED_BYTES:
            raise wrong_kind
        with np.load(path, allow_pickle=False) as saved:
            if (header := json.loads(saved["header"].tobytes())).get("kind") != kind:
                raise wrong_kind
            if header["format"] != _FORMAT_VERSION:
                raise UnsupportedFileError(
                    f"{path} has format {header['format']!r}, but this diffpsf reads format "
                    f"{_FORMAT_VERSION}. Upgrade diffpsf to open it."
                )
            arrays = [saved[f"arr_{i}"] for i in range(len(templates))]
        pairs = zip(arrays, templates, strict=True)
        if any(a.shape != np.shape(template) or not np.isfinite(a).all() for a, template in pairs):
            raise damage_error(path, "its weights do not fit the network")
    return header, arrays


def save_network(
    path: str | os.PathLike[str], network: DeconvolutionNetwork, *, overwrite: bool = False
) -> None:
    """Write a network with its optics and voxel size, as an NPZ file without pickles."""
    fields = {name: as_json(value) for name, value in vars(network).items() if name != "weights"}
    write_arrays(Path(path), {"kind": _NETWORK_KIND} | fields, network.weights, overwrite)


def load_network(path: str | os.PathLike[str]) -> DeconvolutionNetwork:
    """Read a network that `diffpsf train` or `save_network` wrote."""
    templates = jax.eval_shape(initial_weights, jax.random.key(0))  # the shapes of the weights
    header, weights = read_arrays(Path(path), _NETWORK_KIND, templates)
    with as_file_errors(Path(path)):
        return DeconvolutionNetwork(
            tuple(map(jax.numpy.asarray, weights)),
            restore_microscope(header["microscope"]),
            restore_pupil(header["pupil"]),
            Modality(**header["modality"]),
            tuple(map(float, header["spacing"])),
            int(header["steps"]),  # the number of training steps
            float(header["error"]),  # the training error over that of Richardson-Lucy alone
        )
