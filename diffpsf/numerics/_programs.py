"""Compiled programs that can be started early, and kept on disk whole.

JAX's own cache is keyed by the lowered program, so a new process still has to trace and lower it,
which takes longer than most commands compute. This one is keyed by the arguments.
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
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.core
import jaxlib
import numpy as np
import scipy

from .._types import Foreign, Tree

_IN_MEMORY = 16
"""Of each function."""
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_folder: Path | None = None
_compiler = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "diffpsf-compiler")


def keep_programs_in(folder: Path | None) -> None:
    """It must be the user's own, since whoever can write there can run code."""
    global _folder
    _folder = folder


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs once they take half of the memory maps that Linux allows.

    JAX keeps each, and crashes when the maps run out: after about a hundred fits of different sizes.
    """
    with contextlib.suppress(OSError, ValueError):
        if 2 * _MAPS.read_bytes().count(b"\n") > int(_MOST_MAPS.read_text()):
            jax.clear_caches()
            make_room_for.cache_clear()


@functools.lru_cache(maxsize=256)
def make_room_for(shapes: Hashable) -> None:
    """`make_room_to_compile`, if these shapes are new. Counting the maps is too slow for every call."""
    make_room_to_compile()


class Program:
    """`jax.jit(function)`, whose first `static` arguments are static.

    If it is `brief`, or programs are kept on disk, it is compiled in haste.
    """

    def __init__(self, function: Callable, static: int = 0, brief: bool = False) -> None:
        self._brief = brief
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._name, self._static = f"{function.__module__}.{function.__name__}", static
        self._started: dict[tuple, Future] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(*arguments)(*arguments)

    def compiled_for(self, *arguments: Any) -> Callable:
        """The program for all arguments of these shapes, so that a loop looks it up only once."""
        if (_folder or self._brief) and (key := self._key(arguments)):
            compiled = self._start(key, arguments).result()
            return lambda *arguments: compiled(*arguments[self._static :])
        return self.jitted

    def prepare(self, *arguments: Any) -> Tree:
        """Start to compile for arguments of these shapes, and return the shapes of the results."""
        if key := self._key(arguments):
            if _folder and (kept := self._kept(key, arguments)):
                return _shapes(kept.result().out_info)
            self._start(key, arguments)
        return self.jitted.eval_shape(*arguments)

    def _key(self, arguments: tuple) -> tuple | None:
        """None if the arguments are traced, or have been placed on devices."""
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if any(isinstance(a, jax.core.Tracer) or getattr(a, "committed", False) for a in leaves):
            return None
        # Even known arguments belong to a trace, if the caller is being traced.
        if isinstance(jax.device_put(0), jax.core.Tracer):
            return None
        types = tuple((a.shape, a.dtype.name) for a in map(jax.typeof, leaves))
        wide = jax.config.values["jax_enable_x64"]
        return arguments[: self._static], structure, types, wide, tuple(_in_haste().items())

    def _start(self, key: tuple, arguments: tuple) -> Future:
        if started := self._kept(key, arguments):
            return started
        path, jitted, name = self._path(key), self.jitted, f"kept_{uuid.uuid4().hex}"
        if path is not None:
            # What JAX has read from its own cache is written out without its kernels. It cannot
            # find a program under a new name.
            def renamed(*arguments: Any) -> Any:
                return self.jitted(*arguments)

            renamed.__name__ = name
            jitted = jax.jit(renamed, static_argnums=tuple(range(self._static)))
        return self._remember(key, _compiler.submit(_compile, jitted.lower(*arguments), path, name))

    def _kept(self, key: tuple, arguments: tuple) -> Future | None:
        if key in self._started:
            return self._started[key]
        path = self._path(key)
        if path is None or (loaded := _load(path, arguments[self._static :])) is None:
            return None
        done = Future()
        done.set_result(loaded)
        return self._remember(key, done)

    def _remember(self, key: tuple, future: Future) -> Future:
        self._started = dict([*self._started.items(), (key, future)][-_IN_MEMORY:])
        return future

    def _path(self, key: tuple) -> Path | None:
        if _folder is None:
            return None
        settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
        try:
            text = repr((self._name, _installation(), settings, _spelt(key)))
        except TypeError:
            return None
        return _folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


def _shapes(results: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), results)


def _in_haste() -> dict[str, Any]:
    """Options that shorten the compiling for a CPU, and do not slow a fit's programs down."""
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    # Later releases lack the older code generator.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
    return {"xla_backend_optimization_level": 1} | older


def _compile(lowered: Foreign, path: Path | None, name: str) -> Foreign:
    from jax.experimental.serialize_executable import serialize

    compiled = lowered.compile(_in_haste())
    if path is not None:
        draft = path.with_name(f"{uuid.uuid4().hex}.part")
        # A full disk, or a program that calls back to Python, only costs time.
        with contextlib.suppress(Exception):
            code, _, results = serialize(compiled)
            content = pickle.dumps((code, results))
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(draft, path)
        with contextlib.suppress(OSError):
            for spare in (draft, *path.parent.glob(f"jit_{name}-*")):
                spare.unlink(missing_ok=True)
    return compiled


def _load(path: Path, arguments: tuple) -> Foreign:
    """None if it is absent or damaged."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            code, results = pickle.loads(content[32:])
            path.touch()
            given = jax.tree.structure((arguments, {}))
            return deserialize_and_load(
                code, given, results, execution_devices=jax.local_devices()[:1]
            )
    return None


@functools.cache
def _installation() -> tuple:
    """The source, the libraries and the processor."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    libraries = [module.__version__ for module in (jax, jaxlib, eqx, np, scipy)]
    device = jax.local_devices()[0]
    return source, libraries, device.device_kind, device.client.platform_version, _processor()


def _processor() -> tuple:
    """Computers may share a home folder, and one's machine code may not run on another."""
    features = None
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = next((line for line in lines if line.startswith(("flags", "Features"))), None)
    return features or platform.node(), platform.machine(), os.cpu_count()


def _spelt(value: Any) -> Any:
    """In plain values that are the same in every process. A class of the user's raises `TypeError`."""
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    if isinstance(value, type):
        if value.__module__.partition(".")[0] not in ("builtins", "diffpsf"):
            raise TypeError(value)
        return value.__module__, value.__qualname__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelt(value.node_data()), [*map(_spelt, value.children())]
    if isinstance(value, tuple | list):
        return _spelt(type(value)), [*map(_spelt, value)]
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.compare)
        return _spelt(type(value)), [_spelt(getattr(value, name)) for name in names]
    if type(value).__module__.startswith("equinox.") and not vars(value):
        return repr(value)
    raise TypeError(value)
