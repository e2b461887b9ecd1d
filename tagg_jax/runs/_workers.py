"""Where chunks are computed: on this process's threads, or on the workers of a Dask cluster."""

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ._devices import Hardware, idlest_device, local_devices, local_hardware

Compute = Callable[..., Any]
"""From the inputs of a chunk to a pytree of arrays with a row for each of its rows, or more."""

_CLUSTER_BACKLOG = 64
"""Chunks queued beyond what a cluster can run, so that an adaptive one sees reason to grow."""


class Pool(NamedTuple):
    """`submit(inputs)` starts a chunk. Up to `backlog()` of them should be under way."""

    submit: Callable[[tuple], Future]
    backlog: Callable[[], int]


def check_executor(executor: Any) -> None:
    """Refuse anything but `None` and a running, blocking Dask client."""
    if executor is None:
        return
    dask = sys.modules.get("distributed")
    if dask is None or not isinstance(executor, dask.Client):
        raise TypeError(
            "executor must be a dask.distributed.Client (in the 'cluster' extra); "
            f"got {type(executor).__name__}"
        )
    if executor.asynchronous or executor.status != "running":
        state = "asynchronous" if executor.asynchronous else executor.status
        raise ValueError(f"executor must be a running, blocking Client; this one is {state}")


def _threads(client: Any) -> int:
    return sum(client.nthreads().values())


def find_hardware(executor: Any) -> Hardware:
    """The hardware of this process, or of a cluster, judged by the first worker to answer."""
    if executor is None:
        return local_hardware()
    one = executor.submit(local_hardware, pure=False).result()
    return Hardware(max(_threads(executor), 1), one.memory)


def _compute(compute: Compute, devices: list[Any], inputs: tuple) -> list[np.ndarray]:
    # The caller has checked the precision, but its setting may not reach this thread or process.
    with jax.enable_x64(True), idlest_device(devices):
        return [np.asarray(leaf) for leaf in jax.tree.leaves(compute(*inputs))]


_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)
"""A worker keeps the work it was sent, since a fresh copy of a function would compile afresh."""


def _compute_on_worker(work: bytes, inputs: bytes) -> list[np.ndarray]:
    with jax.enable_x64(True):
        return _compute(_unpickled(work), local_devices(), pickle.loads(inputs))


@contextlib.contextmanager
def open_pool(compute: Compute, executor: Any) -> Iterator[Pool]:
    """Threads over the local devices, or the Dask client `executor`."""
    if executor is None:
        slots = local_hardware().slots
        task = functools.partial(_compute, compute, local_devices())
        with ThreadPoolExecutor(slots, "tagg_jax") as threads:
            yield Pool(functools.partial(threads.submit, task), lambda: 2 * slots)
        return

    import cloudpickle

    try:
        work = cloudpickle.dumps(compute)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"the work cannot be sent to the executor: {error}") from error
    # Each task carries all that it needs. Scattered data would be lost with the worker holding it.
    remote = executor.get_executor(pure=False)
    yield Pool(
        lambda inputs: remote.submit(_compute_on_worker, work, cloudpickle.dumps(inputs)),
        lambda: 2 * _threads(executor) + _CLUSTER_BACKLOG,
    )
