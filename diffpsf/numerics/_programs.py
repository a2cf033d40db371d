"""Compiling JAX functions: the compiler's options, background compilation and memory use."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar, Generic, ParamSpec, Protocol, TypeVar, cast

import jax
import jax.core
from jax.stages import Compiled, CompilerOptions, Wrapped
from jaxtyping import PyTree

from ._runtime_check import exportable

P = ParamSpec("P")
R = TypeVar("R")

# JAX 0.10 still has XLA's older code generator, which compiles twice as fast and runs as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
_LOW_OPTIMIZATION = {"xla_backend_optimization_level": 1} | _CPU_OPTIONS
_MAX_CACHED_EXECUTABLES_PER_FUNCTION = 16
_MEMORY_MAPS, _MEMORY_MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_compiler_threads = ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "diffpsf-compiler")


def set_process_compiler_options(low_optimization: bool = False) -> None:
    """Shorten all compilation in this process. Only an application calls this, before JAX starts."""
    options = _LOW_OPTIMIZATION if low_optimization else _CPU_OPTIONS
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={v}".lower() for k, v in options.items()))


def low_optimization_options() -> CompilerOptions:
    """Return options that shorten compilation on a CPU without slowing down the fitting of a PSF."""
    if jax.default_backend() != "cpu" or jax.config.values.get("jax_disable_most_optimizations"):
        return {}
    return cast(CompilerOptions, _LOW_OPTIMIZATION)


def free_memory_maps() -> None:
    """Drop JAX's compiled programs once they take half of the memory maps that Linux allows."""
    # JAX keeps every program, and crashes when the maps run out after about 100 fits of different sizes.
    with contextlib.suppress(OSError, ValueError):
        if 2 * _MEMORY_MAPS.read_bytes().count(b"\n") > int(_MEMORY_MAP_LIMIT.read_text()):
            jax.clear_caches()
            free_memory_maps_if_new.cache_clear()


@functools.lru_cache(maxsize=256)
def free_memory_maps_if_new(shapes: Hashable) -> None:
    """Free memory maps only for new `shapes`, since counting them is too slow for every call."""
    free_memory_maps()


class ExecutableStore(Protocol):
    """A cache that outlives the process. A `key` identifies a function and its arguments' types."""

    def load(self, key: Hashable, arguments: tuple[object, ...]) -> Compiled | None:
        """Return the executable that was stored under `key`, if any, for these traced arguments."""

    def compile(
        self, key: Hashable, jitted: Wrapped, static: int, arguments: tuple[object, ...]
    ) -> Callable[[], Compiled]:
        """Trace `jitted` now, and return a function that compiles and stores the executable."""
        ...


class Program(Generic[P, R]):
    """A jitted function that can compile in the background, and use an `ExecutableStore`.

    The first `static` arguments are static. With `low_optimization`, or while there is a store, the
    function is compiled at a low optimisation level.
    """

    store: ClassVar[ExecutableStore | None] = None
    """The command line sets this. The library by itself writes nothing to disk."""

    def __init__(
        self, function: Callable[P, R], static: int = 0, low_optimization: bool = False
    ) -> None:
        self.jitted = jax.jit(function, static_argnums=tuple(range(static)))
        self._exportable = exportable(self.jitted)  # a wrapper that also works under `jax.export`
        self._name, self._static = f"{function.__module__}.{function.__name__}", static
        self._low_optimization = low_optimization
        self._executables: dict[Hashable, Future[Compiled]] = {}

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        return self.compiled_for(*arguments)(*arguments, **keywords)

    def compiled_for(self, *arguments: object) -> Callable[P, R]:
        """Return the function for all arguments of these shapes, so that a loop looks it up once."""
        if (self.store or self._low_optimization) and (key := self._key(arguments)):
            compiled = (self._cached(key, arguments) or self._compile(key, arguments)).result()
            return cast(Callable[P, R], lambda *values: compiled(*values[self._static :]))
        return self._exportable

    def prepare(self, *arguments: object) -> PyTree[jax.ShapeDtypeStruct]:
        """Start to compile for arguments of these shapes, and return the shapes of the results."""
        if key := self._key(arguments):
            if (cached := self._cached(key, arguments)) is None:
                self._compile(key, arguments)
            elif self.store:
                results = cached.result().out_info
                return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), results)
        return self.jitted.eval_shape(*arguments)

    def _key(self, arguments: tuple[object, ...]) -> Hashable:
        """Return the cache key, or None if the arguments are traced or were placed on devices."""
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        if any(isinstance(a, jax.core.Tracer) or getattr(a, "committed", False) for a in leaves):
            return None
        # Even concrete arguments belong to a trace if the caller is being traced.
        if isinstance(jax.device_put(0), jax.core.Tracer):
            return None
        types = tuple((a.shape, a.dtype.name) for a in map(jax.typeof, leaves))
        settings = jax.config.values["jax_enable_x64"], *low_optimization_options().items()
        return self._name, arguments[: self._static], structure, types, settings

    def _cached(self, key: Hashable, arguments: tuple[object, ...]) -> Future[Compiled] | None:
        store = None if key in self._executables else self.store
        if store and (loaded := store.load(key, arguments[self._static :])):
            self._add(key, Future()).set_result(loaded)
        return self._executables.get(key)

    def _compile(self, key: Hashable, arguments: tuple[object, ...]) -> Future[Compiled]:
        if self.store:
            job = self.store.compile(key, self.jitted, self._static, arguments)
        else:
            lowered = self.jitted.lower(*arguments)
            job = functools.partial(lowered.compile, low_optimization_options())
        return self._add(key, _compiler_threads.submit(job))

    def _add(self, key: Hashable, future: Future[Compiled]) -> Future[Compiled]:
        entries = [*self._executables.items(), (key, future)]
        self._executables = dict(entries[-_MAX_CACHED_EXECUTABLES_PER_FUNCTION:])
        return future
