"""The folder in which the command line caches compiled programs between runs."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path

_JAX_WARNING = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")
# An entry is one of JAX's own files, an executable that diffpsf saved, or a half-written one.
_ENTRY_NAME = re.compile(r".*-[0-9a-f]{64}-cache|[0-9a-f]{64}\.program|[0-9a-f]{32}\.part")
_MAX_CACHE_BYTES = 256 * 2**20


def _cache_folder() -> Path | None:
    """Return None if DIFFPSF_CACHE is empty, or if the user has set up a cache for JAX already."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("DIFFPSF_CACHE", str(Path(home) / "diffpsf"))
    return Path(folder) if folder and not os.environ.get("JAX_COMPILATION_CACHE_DIR") else None


def enable_compilation_cache() -> None:
    """Set the compiler's options for this process, and turn on the cache of compiled programs."""
    import jax

    from ..numerics._programs import Program, set_process_compiler_options
    from ._executable_store import FolderStore

    set_process_compiler_options()
    if (folder := _cache_folder()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if exposed := _writable_by_others(folder := folder.resolve()):
            warnings.warn(
                f"Other users can write to {exposed} and could plant code there, so compiled "
                "programs are not cached and each run starts slowly. Set DIFFPSF_CACHE to a folder "
                "that only you can write to (chmod 700).",
                stacklevel=2,
            )
        elif os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            Program.store = FolderStore(folder)  # Unlike JAX's cache, this store saves tracing too.
            _remove_oldest_entries(folder)


def _entries(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if _ENTRY_NAME.fullmatch(file.name)]


def _writable_by_others(folder: Path) -> Path | None:
    """Return a path through which another user could change the cache. Windows is not checked."""
    if not hasattr(os, "geteuid"):
        return None
    for parent in folder.parents:
        # In a sticky folder, such as /tmp, only an entry's owner can replace it.
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    if folder.stat().st_mode & (stat.S_IWOTH | stat.S_IWGRP):
        return folder
    return next((p for p in (folder, *_entries(folder)) if p.stat().st_uid != os.geteuid()), None)


def _remove_oldest_entries(folder: Path) -> None:
    total_bytes = 0
    for file in sorted(_entries(folder), key=lambda file: -file.stat().st_mtime):
        if (total_bytes := total_bytes + file.stat().st_size) > _MAX_CACHE_BYTES:
            file.unlink(missing_ok=True)


def handle_cache_warning(warning: str) -> str | None:
    """Return the text to show for a warning, or None to show nothing. If JAX warns of a bad cache
    entry, this also removes the entry, which JAX never does."""
    match, folder = _JAX_WARNING.match(warning), _cache_folder()
    if not (match and folder):
        return warning
    operation, function_name = match.groups()
    with contextlib.suppress(OSError):
        for entry in _entries(folder):
            if entry.name.startswith(f"{function_name}-"):
                entry.unlink()
        if operation == "reading":
            return None
    return (
        f"Compiled programs cannot be cached in {folder}, so each run starts slowly. Free some "
        "space there, or name another folder in DIFFPSF_CACHE."
    )
