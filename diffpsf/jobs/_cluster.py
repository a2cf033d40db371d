"""Running numbered tasks on a `dask.distributed` cluster."""

import concurrent.futures
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator

from ..io._source import need

_PATIENCE = 5
"""Seconds without a result, after which the cluster is asked whether it has workers."""
_AHEAD = 2000
"""Tasks that the scheduler is told of at a time."""


def on_cluster(task: Callable[[int], None], numbers: Iterable[int], address: str) -> Iterator[None]:
    """Yields once for each task that has finished."""
    distributed = need("distributed", "cluster", "tiles")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except OSError:
        raise ValueError(f"No Dask scheduler answers at {address}. Check the address.") from None
    waiting, running, warned = iter(numbers), set(), False
    with client, client.as_current():
        try:
            while running := running | {
                client.submit(task, number, pure=False, retries=1)
                for number in itertools.islice(waiting, _AHEAD - len(running))
            }:
                try:
                    done, running = distributed.wait(running, _PATIENCE, "FIRST_COMPLETED")
                except TimeoutError:
                    if not (warned or client.nthreads()):
                        warned = True
                        warnings.warn(
                            f"The cluster at {address} has no workers, so this run waits. Start one "
                            f"with `dask worker {address}`, or stop the run and leave out --scheduler.",
                            stacklevel=2,
                        )
                    continue
                for future in done:
                    yield future.result()
        except distributed.KilledWorker:
            raise ValueError(
                "A tile keeps killing its worker, most likely for lack of memory. Give the workers "
                "one thread and more memory each, and repeat the command to resume. Or start over "
                "with a lower --memory and --overwrite."
            ) from None
        except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
            raise ValueError(
                f"The scheduler at {address} was lost. Repeat the command to resume."
            ) from None
