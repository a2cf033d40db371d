"""Atomic writing of files: a failure leaves the old files intact, and loses no finished result.

Each output is first written to a draft, a temporary file beside its destination, and then renamed.
"""

import contextlib
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ._errors import BusyFileError, ExistingFileError, FileError


def check_writable(paths: Sequence[Path], overwrite: bool) -> None:
    """Raise an error if these paths cannot be written. Call this before any long computation."""
    for path in paths:
        if path.is_dir():
            raise FileError(f"{path} is a folder. Name a file to write.")
        if path.exists() and not overwrite:
            raise ExistingFileError(
                f"{path} exists already. Choose another path, or replace it with `overwrite=True`."
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise FileError(f"Cannot write {path}: {folder} is not a folder that you can write to.")


@contextlib.contextmanager
def _parent_folders(paths: Sequence[Path]) -> Iterator[None]:
    """Create the missing parent folders, and on exit remove those of them that are still empty."""
    new = {parent for path in paths for parent in path.absolute().parents if not parent.exists()}
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in sorted(new, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()


@contextlib.contextmanager
def lock_output(output: Path) -> Iterator[None]:
    """Lock other runs out of this output until the context exits or this process ends."""
    import filelock

    # The name is hashed in lower case: file systems limit its length, and some ignore case.
    name = hashlib.sha256(os.fsencode(output.name.lower())).hexdigest()[:12]
    path = output.absolute().with_name(f".diffpsf-{name}.lock")
    with _parent_folders([path]):
        lock = filelock.FileLock(path)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise BusyFileError(
                f"Another run is writing {output}. Wait for it, stop it, or choose another output."
            ) from None
        try:
            yield
        finally:
            # Deleting the lock file before its release stops others from locking a file that is about to
            # vanish. Windows allows deletion only after the release, and if nobody else has it open.
            if os.name != "nt":
                path.unlink(missing_ok=True)
            lock.release()
            if os.name == "nt":
                with contextlib.suppress(OSError):
                    path.unlink()


def move_into_place(drafts: Sequence[Path], paths: Sequence[Path], overwrite: bool) -> None:
    """Rename each draft (a file or a folder) to its path. If one rename fails, undo the others."""
    for path, draft in zip(paths, drafts, strict=True):
        if path.exists() and not (overwrite and path.is_dir() == draft.is_dir()):
            raise ExistingFileError(f"{path} appeared during the run, and was left as it is.")
    # A single file is replaced in one atomic step. Otherwise the old outputs are first renamed to
    # backups, which is also the step that Windows refuses while another program has a file open.
    single_file = len(paths) == 1 and drafts[0].is_file()
    backups = [(p, _temporary_path(p, "old")) for p in paths if p.exists() and not single_file]
    moved: list[tuple[Path, Path]] = []
    try:
        for source, target in (*backups, *zip(drafts, paths, strict=True)):
            try:
                os.replace(source, target)
            except OSError as error:
                raise BusyFileError(
                    f"Cannot replace {source if source in paths else target} ({error.strerror}), "
                    "so nothing was replaced. If another program has it open, close it there."
                ) from error
            moved.append((source, target))
    except BaseException:
        for source, target in reversed(moved):
            os.replace(target, source)
        raise
    for _, old in backups:
        with contextlib.suppress(OSError):
            shutil.rmtree(old) if old.is_dir() and not old.is_symlink() else old.unlink()


def _temporary_path(beside: Path, suffix: str) -> Path:
    return beside.with_name(f".diffpsf-{uuid.uuid4().hex[:12]}.{suffix}")


def sync_to_disk(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def atomic_write(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Yield a draft path for each of `paths`, and move all the drafts into place on a clean exit."""
    check_writable(paths, overwrite)
    drafts = [_temporary_path(path, "part") for path in paths]
    with _parent_folders(paths):
        try:
            yield drafts
            for draft in drafts:
                sync_to_disk(draft)
            try:
                move_into_place(drafts, paths, overwrite)
            except FileError as error:
                # The drafts are finished work, so they are saved under new names that the error gives.
                prefix = f"new-{uuid.uuid4().hex[:4]}-"
                fallbacks = [path.with_name(prefix + path.name) for path in paths]
                for draft, path in zip(drafts, fallbacks, strict=True):
                    os.replace(draft, path)
                names = ", ".join(map(str, fallbacks))
                raise type(error)(f"{error} The new result is kept as {names}.") from None
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)


def write_all(files: Mapping[Path, str | bytes], overwrite: bool) -> None:
    """Write either all of the files or none of them. Text is encoded as UTF-8."""
    with atomic_write(list(files), overwrite) as drafts:
        for draft, content in zip(drafts, files.values(), strict=True):
            raw = content.encode("utf-8", "replace") if isinstance(content, str) else content
            draft.write_bytes(raw)
