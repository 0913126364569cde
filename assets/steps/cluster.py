"""Handing blocks of work to a Dask cluster, which does all the scheduling and replaces the work of a lost worker."""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.parallel import Mapper

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = 4
SECONDS_WITHOUT_WORKERS = 60


class ClusterError(Exception):
    """The cluster failed part-way."""


@contextmanager
def dask_client(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A Dask cluster needs dagster-quasi's `dask` extra. Install it on every machine.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"The Dask scheduler at {address} can't be reached. Start it with `dask scheduler`, and give the address "
            "that it prints, such as tcp://127.0.0.1:8786."
        ) from None
    with client:
        yield client


def cluster_mapper(address: str | None) -> Mapper:
    """Return a mapper onto the cluster at `address`, which connects only when there is work; with none, `map`."""
    return partial(_map_on_cluster, address) if address else map


def _map_on_cluster(address: str, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    with dask_client(address) as client:
        # A task, and not scattered data, so that the scheduler can send it again after losing a worker.
        packed = client.submit(bytes, pickle.dumps(function), pure=False)
        futures = [client.submit(_call, packed, item, pure=False, retries=1) for item in items]
        for future in futures:
            yield _result(client, future)


def _call(packed: bytes, item: Any) -> Any:
    return pickle.loads(packed)(item)  # a copy for each task, so that a worker's threads share nothing


def _result(client: "Client", future: "Future") -> Any:
    from distributed import KilledWorker

    last_worker = time.monotonic()
    while time.monotonic() - last_worker < SECONDS_WITHOUT_WORKERS:
        try:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                if future.done():  # perhaps the task's own error, and not the end of our wait
                    return future.result()
                if client.nthreads():
                    last_worker = time.monotonic()
        except (FileNotFoundError, ModuleNotFoundError) as error:
            raise ClusterError(
                f"A Dask worker lacks something: {error}. Every worker needs dagster-quasi installed, and the results "
                "folder at the same path or in object storage."
            ) from None
        except (CancelledError, KilledWorker, OSError) as error:
            raise ClusterError(f"The Dask cluster failed: {error}. Check its logs, and run again.") from None
    raise ClusterError(f"The Dask cluster had no worker for {SECONDS_WITHOUT_WORKERS} s. Start one with `dask worker`.")
