"""Where chunks are computed: on this process's threads, or on the workers of a Dask cluster."""

import contextlib
import contextvars
import functools
import hashlib
import pickle
import sys
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from .._release import release
from .._typing import Executor
from ._devices import Device, Hardware, device_memory, idlest_device, local_devices, local_hardware
from ._identity import Digests, ProgramDigest, differences
from ._memory import Compute, InPieces, first_rows

if TYPE_CHECKING:
    from distributed import Client, Future as RemoteFuture

Settings: TypeAlias = dict[str, bool | str | None]

T = TypeVar("T")

_SETTINGS = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
)
"""JAX's settings that change numbers, and that a thread or a process does not inherit."""

_CLUSTER_BACKLOG = 64
"""Chunks queued beyond what a cluster can run, so that an adaptive one sees reason to grow."""

_KEPT_WORK = 4
"""The runs whose work a worker keeps open, since a few may take turns on one cluster."""


within_chunk = contextvars.ContextVar("within_chunk", default=False)
"""Whether a chunk is under way in this thread. Its own runs then stay on its core and device."""


class Pool(NamedTuple):
    """`submit(inputs, rows)` starts a chunk. Up to `backlog()` of them should be under way."""

    submit: Callable[[tuple, int], Future]
    backlog: Callable[[], int]


class Work(NamedTuple):
    """What the chunks of a run share. Wherever it runs, `program()` must give `expected`."""

    compute: Compute
    program: Callable[[], ProgramDigest] | None = None
    expected: Digests | None = None


def check_executor(executor: Executor) -> None:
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


def _threads(client: "Client") -> int:
    threads: Any = client.nthreads()  # A coroutine, but not from a blocking client.
    return sum(threads.values())


def _ask(client: "Client", function: Callable[..., T], *args: "RemoteFuture") -> T:
    """`function(*args)` on any worker."""
    future = client.submit(function, *args, pure=False)
    try:
        return future.result()
    finally:
        future.release()


def find_hardware(executor: Executor) -> Hardware:
    """The hardware of this process, or of a cluster, judged by the first worker to answer."""
    if executor is None:
        found = local_hardware()
        return found._replace(slots=1) if within_chunk.get() else found
    one = _ask(executor, local_hardware)
    return one._replace(slots=max(_threads(executor), 1))


def _settings() -> Settings:
    return {name: getattr(jax, name).value for name in _SETTINGS}


@contextlib.contextmanager
def _applied(settings: Settings) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def _compute(
    compute: InPieces, settings: Settings, devices: list[Device], inputs: tuple, rows: int
) -> list[np.ndarray]:
    within_chunk.set(True)  # The caller gives each chunk a copy of its context.
    with _applied(settings), idlest_device(devices) as device:
        return compute(inputs, rows, device_memory(device))


class _PickledWork(NamedTuple):
    """Pickled work, with what a worker must know before it opens it."""

    release: str
    settings: Settings
    work: bytes
    label: str

    @classmethod
    def of(cls, work: Work) -> "_PickledWork":
        import cloudpickle

        try:
            content = cloudpickle.dumps(work)
        except (TypeError, pickle.PicklingError) as error:
            raise TypeError(f"the work cannot be sent to the executor: {error}") from error
        label = f"{hashlib.sha256(content).hexdigest()}{_settings()}"
        return cls(release(), _settings(), content, label)

    def open(self) -> Work:
        if self.release != release():
            raise ValueError(
                f"a worker runs {release()}, but the client {self.release}; "
                "install the same versions on both, and restart the workers"
            )
        return pickle.loads(self.work)


_opened: OrderedDict[str, InPieces] = OrderedDict()
"""A worker keeps the work it was sent, since a fresh copy of a function would compile afresh."""

_lock = threading.Lock()


def _checked(work: Work) -> InPieces:
    if work.program and (changed := differences(work.expected or {}, work.program().digests)):
        raise ValueError(
            f"a worker traced another {changed} than the client, and would give other numbers. "
            "Workers import modules afresh and have their own JAX settings: pass a changed global "
            "as an argument or in a closure, and start workers with the client's environment"
        )
    return InPieces(work.compute)


def _compute_on_worker(packed: bytes, inputs: bytes, rows: int) -> list[np.ndarray]:
    pickled: _PickledWork = pickle.loads(packed)
    with _applied(pickled.settings):
        with _lock:
            compute = _opened.pop(pickled.label, None) or _checked(pickled.open())
            _opened[pickled.label] = compute
            if len(_opened) > _KEPT_WORK:
                _opened.popitem(last=False)
        given = compute, pickled.settings, local_devices(), pickle.loads(inputs), rows
        return contextvars.copy_context().run(_compute, *given)


def _program_on_worker(packed: bytes) -> Digests:
    pickled: _PickledWork = pickle.loads(packed)
    with _applied(pickled.settings):
        program = pickled.open().program
        return program().digests if program else {}


@contextlib.contextmanager
def _sent(work: Work, client: "Client") -> Iterator["RemoteFuture"]:
    """`work` as the result of one task. Scattered data would be lost with the worker holding it."""
    import dask.config

    packed = pickle.dumps(_PickledWork.of(work))
    # Dask warns of any large task, in case it is sent many times.
    with dask.config.set(
        {"distributed.admin.large-graph-warning-threshold": 2 * len(packed) + 10**7}
    ):
        future = client.submit(bytes, packed, key=f"work_{uuid.uuid4().hex}")
    try:
        yield future
    finally:
        if client.status == "running":
            client.cancel(future)


def remote_program(work: Work, executor: "Client") -> Digests:
    """The digests of `work` as a worker traces it."""
    with _sent(work, executor) as packed:
        return _ask(executor, _program_on_worker, packed)


def in_turn(compute: Compute) -> Pool:
    """A pool that computes each chunk at once, in the caller's thread."""

    def submit(inputs: tuple, rows: int) -> Future:
        done = Future()
        done.set_result(first_rows(compute(*inputs), rows))
        return done

    return Pool(submit, lambda: 1)


@contextlib.contextmanager
def open_pool(work: Work, executor: Executor) -> Iterator[Pool]:
    """Threads over the local devices, or the Dask client `executor`, which keeps no task after."""
    if executor is None:
        slots = local_hardware().slots
        task = functools.partial(_compute, InPieces(work.compute), _settings(), local_devices())
        with ThreadPoolExecutor(slots, "tagg_jax") as threads:

            def start(inputs: tuple, rows: int) -> Future:
                return threads.submit(contextvars.copy_context().run, task, inputs, rows)

            # Twice as many as can run, so that a thread never waits for its next inputs.
            yield Pool(start, lambda: 2 * slots)
        return

    import cloudpickle

    remote = executor.get_executor(pure=False)
    # Cancelling the work cancels every task that depends on it.
    with _sent(work, executor) as packed:

        def submit(inputs: tuple, rows: int) -> Future:
            return remote.submit(_compute_on_worker, packed, cloudpickle.dumps(inputs), rows)

        yield Pool(submit, lambda: 2 * _threads(executor) + _CLUSTER_BACKLOG)
