"""A network's file, and the checkpoint of its training. docs/files.md describes them."""

import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from .._atomic import staged
from .._errors import FileError, UnsupportedFileError
from .._types import Foreign
from ..deconvolution.learned import _unet as unet
from ..deconvolution.learned._network import DeconvolutionNetwork
from ..fitting._document import as_json
from ..imaging.modalities._modality import Modality
from ..io._open import blaming
from ..io._result_file import restore_microscope, restore_pupil
from ..io._source import existing, truncated

FORMAT, KIND = 1, "diffpsf network"
_LARGEST = 2**26
"""In bytes. A checkpoint has a twentieth of this."""


def write_arrays(path: Path, header: dict, arrays: Sequence[Foreign], overwrite: bool) -> None:
    text = np.frombuffer(json.dumps({"format": FORMAT} | header).encode(), np.uint8)
    with staged([path], overwrite) as (draft,), draft.open("wb") as file:
        np.savez(file, *map(np.asarray, arrays), header=text)


def read_arrays(path: Path, kind: str, like: Sequence[Foreign]) -> tuple[dict, list[np.ndarray]]:
    """The header, and arrays that have been checked to be finite and of the shapes of `like`."""
    foreign = FileError(f"{path} is no {kind}. Give the file that `diffpsf train` wrote.")
    if existing(path).is_dir():
        raise foreign
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
    with blaming(path):
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if "header.npy" not in sizes or sum(sizes.values()) > _LARGEST:
            raise foreign
        with np.load(path, allow_pickle=False) as saved:
            if (header := json.loads(saved["header"].tobytes())).get("kind") != kind:
                raise foreign
            if header["format"] != FORMAT:
                raise UnsupportedFileError(
                    f"{path} has format {header['format']!r}, but this diffpsf reads format "
                    f"{FORMAT}. Upgrade diffpsf to open it."
                )
            arrays = [saved[f"arr_{i}"] for i in range(len(like))]
        if any(
            a.shape != np.shape(b) or not np.isfinite(a).all()
            for a, b in zip(arrays, like, strict=True)
        ):
            raise truncated(path, "its weights do not fit the network")
    return header, arrays


def save_network(
    path: str | os.PathLike, network: DeconvolutionNetwork, *, overwrite: bool = False
) -> None:
    """Write a network with its optics and voxel size, as an NPZ file without pickles."""
    fields = {name: as_json(value) for name, value in vars(network).items() if name != "weights"}
    write_arrays(Path(path), {"kind": KIND} | fields, network.weights, overwrite)


def load_network(path: str | os.PathLike) -> DeconvolutionNetwork:
    """Read what `diffpsf train` or `save_network` wrote."""
    header, weights = read_arrays(Path(path), KIND, jax.eval_shape(unet.initial, jax.random.key(0)))
    with blaming(Path(path)):
        return DeconvolutionNetwork(
            tuple(map(jax.numpy.asarray, weights)),
            restore_microscope(header["microscope"]),
            restore_pupil(header["pupil"]),
            Modality(**header["modality"]),
            tuple(map(float, header["spacing"])),  # pyright: ignore[reportArgumentType]
            int(header["steps"]),
            float(header["error"]),
        )
