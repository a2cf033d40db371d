"""Writing files so that a failure leaves whatever was there before, and loses nothing new."""

import contextlib
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ._errors import BusyFileError, ExistingFileError, FileError


def check_writable(paths: Sequence[Path], overwrite: bool) -> None:
    """Raise now, before any long work, if `staged` would refuse these paths."""
    for path in paths:
        if path.is_dir():
            raise FileError(f"{path} is a folder. Name a file to write.")
        if path.exists() and not overwrite:
            raise ExistingFileError(
                f"{path} exists already. Choose another place, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise FileError(f"Cannot write {path}: {folder} is not a folder that you can write to.")


@contextlib.contextmanager
def _folders_for(paths: Sequence[Path]) -> Iterator[None]:
    """Make the paths' folders, and take away those that are left empty."""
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
def owning(output: Path) -> Iterator[None]:
    """Refuse any other run on this output until the context ends, or this process does."""
    import filelock

    # Some file systems ignore case, and a name may already be as long as they allow.
    name = hashlib.sha256(os.fsencode(output.name.lower())).hexdigest()[:12]
    path = output.absolute().with_name(f".diffpsf-{name}.lock")
    with _folders_for([path]):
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
            # Removing it while it is held lets nobody lock a file that is about to go. Windows
            # allows that only afterwards, and then only if nobody else has it open.
            if os.name != "nt":
                path.unlink(missing_ok=True)
            lock.release()
            if os.name == "nt":
                with contextlib.suppress(OSError):
                    path.unlink()


def publish(drafts: Sequence[Path], paths: Sequence[Path], overwrite: bool) -> None:
    """Move all the drafts, files or folders, to their paths. On failure, none has moved."""
    for path, draft in zip(paths, drafts, strict=True):
        if path.exists() and not (overwrite and path.is_dir() == draft.is_dir()):
            raise ExistingFileError(f"{path} appeared during the run, and was left as it is.")
    # One file can take another's place in a single step. Otherwise the old ones step aside first,
    # which is also what Windows refuses while another program has them open.
    single = len(paths) == 1 and drafts[0].is_file()
    aside = [(path, _temporary(path, "old")) for path in paths if path.exists() and not single]
    moved: list[tuple[Path, Path]] = []
    try:
        for source, target in (*aside, *zip(drafts, paths, strict=True)):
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
    for _, old in aside:
        with contextlib.suppress(OSError):
            shutil.rmtree(old) if old.is_dir() and not old.is_symlink() else old.unlink()


def _temporary(beside: Path, ending: str) -> Path:
    return beside.with_name(f".diffpsf-{uuid.uuid4().hex[:12]}.{ending}")


def flush(path: Path) -> None:
    """Wait until a file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def staged(paths: Sequence[Path], overwrite: bool) -> Iterator[list[Path]]:
    """Temporary files beside `paths`, which take their places once all are written.

    If they cannot, they are kept under other names, which the error gives.
    """
    check_writable(paths, overwrite)
    drafts = [_temporary(path, "part") for path in paths]
    with _folders_for(paths):
        try:
            yield drafts
            for draft in drafts:
                flush(draft)
            try:
                publish(drafts, paths, overwrite)
            except FileError as error:
                prefix = f"new-{uuid.uuid4().hex[:4]}-"
                kept = [path.with_name(prefix + path.name) for path in paths]
                for draft, path in zip(drafts, kept, strict=True):
                    os.replace(draft, path)
                names = ", ".join(map(str, kept))
                raise type(error)(f"{error} The new result is kept as {names}.") from None
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)


def write_all(files: Mapping[Path, str | bytes], overwrite: bool) -> None:
    """Write every file or none. Text is in UTF-8."""
    with staged(list(files), overwrite) as drafts:
        for draft, content in zip(drafts, files.values(), strict=True):
            draft.write_bytes(
                content.encode("utf-8", "replace") if isinstance(content, str) else content
            )
