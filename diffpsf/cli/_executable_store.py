"""A folder of compiled JAX functions, which a later run loads without tracing them.

JAX's own cache is keyed by the lowered program, so a new process still has to trace and lower each
function, which takes longer than most commands compute. This folder is instead indexed by a `key`
that holds the function's name, its static arguments, and the shapes and dtypes of its other arguments.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path

import equinox as eqx
import jax
import jaxlib
import numpy as np
import scipy
from jax.stages import Compiled, Wrapped

from ..numerics._programs import low_optimization_options

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclasses.dataclass
class FolderStore:
    """Stores each executable as a pickle, so `folder` must be writable by the user alone."""

    folder: Path

    def load(self, key: Hashable, arguments: tuple[object, ...]) -> Compiled | None:
        """Return the executable for these traced arguments, or None if it is absent or damaged."""
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load

            path = self._path(key)
            data = path.read_bytes()
            checksum, content = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == checksum:
                code, out_tree = pickle.loads(content)
                path.touch()  # The cache's clean-up deletes the oldest files first.
                in_tree, device = jax.tree.structure((arguments, {})), jax.local_devices()[0]
                return deserialize_and_load(code, in_tree, out_tree, execution_devices=[device])
        return None

    def compile(
        self, key: Hashable, jitted: Wrapped, static: int, arguments: tuple[object, ...]
    ) -> Callable[[], Compiled]:
        """Trace `jitted`, whose first `static` arguments are static, and return a call to compile it."""
        options = low_optimization_options()  # XLA options that shorten compilation on a CPU
        try:
            path = self._path(key)
        except TypeError:  # The key has no stable text, so the executable is not stored.
            return functools.partial(jitted.lower(*arguments).compile, options)

        # An executable that came from JAX's own cache would be serialised without its kernels.
        # Under a unique name, JAX cannot find the function there.
        def renamed(*arguments: object) -> object:
            return jitted(*arguments)

        name = renamed.__name__ = f"stored_{uuid.uuid4().hex}"
        lowered = jax.jit(renamed, static_argnums=tuple(range(static))).lower(*arguments)
        return lambda: self._save(lowered.compile(options), path, name)

    def _save(self, compiled: Compiled, path: Path, function_name: str) -> Compiled:
        temporary = path.with_name(f"{uuid.uuid4().hex}.part")
        # Saving fails on a full disk or for a program with Python callbacks. The next run then compiles.
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            code, _, out_tree = serialize(compiled)
            content = pickle.dumps((code, out_tree))
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(temporary, path)
        with contextlib.suppress(OSError):  # "jit_…" is the useless copy in JAX's own cache.
            for leftover in (temporary, *self.folder.glob(f"jit_{function_name}-*")):
                leftover.unlink(missing_ok=True)
        return compiled

    def _path(self, key: Hashable) -> Path:
        settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
        text = repr((_installation(), settings, _as_plain_values(key)))
        return self.folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


@functools.cache
def _installation() -> tuple[object, ...]:
    """Identify diffpsf's source, the libraries' versions and the processor."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    libraries = [module.__version__ for module in (jax, jaxlib, eqx, np, scipy)]
    # Computers may share a home folder, and one's machine code may not run on another.
    device, features = jax.local_devices()[0], None
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    processor = features or platform.node(), platform.machine(), os.cpu_count()
    return source, libraries, device.device_kind, device.client.platform_version, processor


def _as_plain_values(value: object) -> object:
    """Convert a key to nested values whose `repr` is the same in every process."""
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    if isinstance(value, type):
        if value.__module__.partition(".")[0] not in ("builtins", "diffpsf"):
            raise TypeError(value)  # The code of a user's class may change between runs.
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _as_plain_values([value.node_data(), *value.children()])  # pyright: ignore
    if isinstance(value, tuple | list):
        return [*map(_as_plain_values, (type(value), *value))]
    if dataclasses.is_dataclass(value):
        fields = (getattr(value, f.name) for f in dataclasses.fields(value) if f.compare)
        return _as_plain_values([type(value), *fields])
    if type(value).__module__.startswith("equinox.") and not vars(value):  # a stateless sentinel
        return repr(value)
    raise TypeError(value)
