"""Keeping compiled programs between runs."""

import contextlib
import os
import re
from importlib.metadata import version
from pathlib import Path

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache|[0-9a-f]{64}\.program|[0-9a-f]{32}\.part")
_MOST_BYTES = 256 * 2**20


def _folder() -> str:
    """Empty if the cache is off, or is one that the user has set up for JAX."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("DIFFPSF_CACHE", str(Path(home) / "diffpsf"))
    return "" if os.environ.get("JAX_COMPILATION_CACHE_DIR") else folder


def speed_up_compiling() -> None:
    """Keep compiled programs in DIFFPSF_CACHE; an empty value turns that off."""
    import jax

    from ..numerics._programs import keep_programs_in

    if version("jaxlib").startswith("0.10."):
        # Its older code generator compiles twice as fast, and runs as fast. Later releases lack it.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if not (folder := _folder()):
        return
    with contextlib.suppress(OSError):
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            keep_programs_in(Path(folder))
            _prune(Path(folder))


def _prune(folder: Path) -> None:
    """Remove the oldest of our own files, until the rest fit."""
    files = [(file.stat(), file) for file in folder.iterdir() if _ENTRY.fullmatch(file.name)]
    total = 0
    for status, file in sorted(files, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > _MOST_BYTES:
            file.unlink(missing_ok=True)


def mend_cache(warning: str) -> str | None:
    """What to tell the user of a warning. If it is about an entry, remove that: JAX never would."""
    complaint, folder = _COMPLAINT.match(warning), _folder()
    if not (complaint and folder):
        return warning
    with contextlib.suppress(OSError):
        for entry in Path(folder).iterdir():
            if entry.name.startswith(f"{complaint[2]}-") and entry.name.endswith("-cache"):
                entry.unlink()
        if complaint[1] == "reading":
            return None
    return (
        f"Compiled programs cannot be kept in {folder}, so each run starts slowly. Make room "
        "there, or name another folder in DIFFPSF_CACHE."
    )
