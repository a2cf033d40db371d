"""Reading a saved fit from `result.json`, or a multichannel fit from `channels.json` (docs/files.md)."""

import json
import os
from typing import TYPE_CHECKING

from .._errors import FileError, UnsupportedFileError
from ..fitting import BeadWidths, ChannelFit, FitResult
from ._source import damage_error, existing_path
from ._text import decode_text

if TYPE_CHECKING:
    from .. import Model

CHANNELS_FILE = "channels.json"


def channel_folder(number: int) -> str:
    return f"channel-{number:d}"


def channels_to_json(channel_fit: ChannelFit[FitResult | BeadWidths]) -> str:
    return channel_fit._to_json()


def load(
    path: str | os.PathLike[str], model: "Model | None" = None
) -> FitResult | BeadWidths | ChannelFit[FitResult | BeadWidths]:
    """Restore a `FitResult` or `BeadWidths` from `result.json`, or a `ChannelFit` from `channels.json`.

    `path` may also be the folder that holds either file. A file holds no code, so to load the fit of
    your own PSF class, pass a `model` built as for the fit. A copy of it gets the fitted values.
    """
    if (path := existing_path(path)).is_dir():
        name = CHANNELS_FILE if (path / CHANNELS_FILE).exists() else "result.json"
        path = existing_path(path / name)
    try:
        document = json.loads(decode_text(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise damage_error(path, f"it is not valid JSON ({str(error)[:80]})") from None
    versions = {cls._FILE_KIND: cls._FILE_FORMAT for cls in (FitResult, BeadWidths, ChannelFit)}
    if not isinstance(document, dict) or not (newest := versions.get(str(document.get("kind")))):
        remedy = "Give the result.json that `diffpsf fit` wrote."
        raise FileError(f"{path} is not a saved fit. {remedy}")
    if document.get("format") not in range(1, newest + 1):
        raise UnsupportedFileError(
            f"{path} has format {document.get('format')!r}, but this diffpsf reads up to "
            f"format {newest}. Upgrade diffpsf to open it."
        )

    def load_channel(number: int) -> FitResult | BeadWidths:
        result = load(path.parent / channel_folder(number) / "result.json", model)
        if isinstance(result, ChannelFit):
            raise TypeError(f"channel {number} is not a single fit")
        return result

    try:
        if document["kind"] == ChannelFit._FILE_KIND:
            return ChannelFit[FitResult | BeadWidths]._from_document(document, load_channel)
        if document["kind"] == BeadWidths._FILE_KIND:
            return BeadWidths._from_document(document)
        return FitResult._from_document(document, model, path)
    except FileError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise damage_error(path, f"a part is missing or malformed ({error!r:.80})") from None
