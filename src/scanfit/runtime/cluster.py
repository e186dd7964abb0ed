"""Work on a Dask cluster. Only a run with an executor imports this file."""

import pickle
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from scanfit.runtime.blas import one_blas_thread
from scanfit.runtime.errors import InputError
from scanfit.runtime.fingerprints import package_fingerprint

try:
    import cloudpickle
    import distributed
except ImportError:
    raise InputError("A scheduler needs Dask: pip install 'scanfit[cluster]'.") from None

_MOST_HELD = 3  # functions on each worker: a job alternates between a few, and each holds its data
_held: dict[str, Any] = {}  # on a worker


class _Shared(distributed.WorkerPlugin):  # type: ignore[misc]
    """Brings a function, with all the data that it holds, once to each worker: also to one that joins later."""

    def __init__(self, work: Callable[..., Any], run: str) -> None:
        self.name = f"{run}-{secrets.token_hex(4)}"
        self.version = package_fingerprint()
        try:
            self.payload = cloudpickle.dumps(work)
        except (pickle.PicklingError, TypeError, ValueError) as error:
            raise InputError(f"This work cannot be sent to a cluster: {error}") from None

    def setup(self, worker: Any) -> None:
        _held[self.name] = self  # it is loaded by the first task, since that may compile and so would stall the worker

    def teardown(self, worker: Any) -> None:
        _held.pop(self.name, None)


def _perform(name: str, piece: bytes) -> tuple[bytes, float]:
    """Pieces travel as plain pickles, so that their arrays arrive writable, as kernels need them."""
    shared = _held[name]
    if shared.version != package_fingerprint():
        raise InputError("A worker's scanfit is not the same code as this machine's. Install the same, and restart it.")
    if not hasattr(shared, "work"):
        shared.work = pickle.loads(shared.payload)
    start = time.perf_counter()
    with one_blas_thread():  # as in a local run, or the last bits might differ
        outcome = shared.work(pickle.loads(piece))
    return pickle.dumps(outcome), time.perf_counter() - start


def _sweeper(run: str, owner: str) -> Any:
    """A plugin that clears up after a client that is killed. It is local, so the scheduler needs no scanfit."""

    class Sweeper(distributed.SchedulerPlugin):  # type: ignore[misc]
        def remove_client(self, scheduler: Any, client: str) -> None:
            async def sweep() -> None:
                scheduler.remove_plugin(name=run)
                for name in list(scheduler.worker_plugins):
                    if name.startswith(run):
                        await scheduler.unregister_worker_plugin(comm=None, name=name)

            if client == owner:
                scheduler.loop.add_callback(sweep)

    return Sweeper()


class Cluster:
    def __init__(self, executor: Any) -> None:
        self._own = not isinstance(executor, distributed.Client)
        self._run = f"scanfit-{secrets.token_hex(8)}"
        self._names: dict[Callable[..., Any], str] = {}
        if self._own and not (isinstance(executor, str) or hasattr(executor, "scheduler_address")):
            raise InputError("The executor must be a Dask client, a Dask cluster or a scheduler's address.")
        try:
            self.client = distributed.Client(executor, timeout=10, set_as_default=False) if self._own else executor
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach the scheduler at {executor}: {error}") from None

    @property
    def slots(self) -> int:
        """How many tasks can run at once, just now."""
        return max(sum(self.client.nthreads().values()), 1)

    def submit(self, work: Callable[..., Any], piece: Any) -> Any:
        if work not in self._names:
            shared = _Shared(work, self._run)
            if not self._names:
                self.client.register_plugin(_sweeper(self._run, self.client.id), self._run)
            if len(self._names) == _MOST_HELD:
                self.client.unregister_worker_plugin(self._names.pop(next(iter(self._names))))
            self.client.register_plugin(shared, shared.name)
            self._names[work] = shared.name
        return self.client.submit(
            _perform, self._names[work], pickle.dumps(piece), key=f"scanfit-{secrets.token_hex(12)}"
        )

    def result(self, future: Any) -> tuple[Any, float]:
        """A task's outcome, and the seconds that it took. Dask itself repeats the tasks of a worker that is lost."""
        try:
            outcome, seconds = future.result()
        except distributed.KilledWorker:
            raise InputError(
                "One task killed several workers in turn. Give them more memory, and use --resume."
            ) from None
        except (distributed.CancelledError, OSError):
            raise InputError("The scheduler was lost. Start it again, and use --resume.") from None
        return pickle.loads(outcome), seconds

    def close(self) -> None:
        if self._names and self.client.status == "running":
            with suppress(Exception):  # the scheduler may be gone
                for name in self._names.values():
                    self.client.unregister_worker_plugin(name)
                self.client.unregister_scheduler_plugin(self._run)
        if self._own:
            self.client.close()
