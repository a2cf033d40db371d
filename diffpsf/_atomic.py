"""Writing files so that a failure leaves whatever was there before."""

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from ._errors import ExistingFileError


def check_writable(paths: Sequence[Path], overwrite: bool) -> None:
    """Raise now, before any long work, if `staged` would refuse these paths."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file to write.")
        if path.exists() and not overwrite:
            raise ExistingFileError(
                f"{path} exists already. Choose another place, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(
                f"Cannot write {path}: {folder} is not a folder that you can write to."
            )


@contextlib.contextmanager
def staged(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Temporary files beside `paths`, which take their places once all are written."""
    check_writable(paths, overwrite)
    created = {
        parent for path in paths for parent in path.absolute().parents if not parent.exists()
    }
    drafts = [path.with_name(f".diffpsf-{uuid.uuid4().hex[:12]}.part") for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield drafts
        for draft in drafts:
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
        for draft, path in zip(drafts, paths, strict=True):
            os.replace(draft, path)
    except BaseException:
        for draft in drafts:
            draft.unlink(missing_ok=True)
        for folder in sorted(created, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
