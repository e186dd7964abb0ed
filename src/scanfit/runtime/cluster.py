"""Work on a Dask cluster. Only a run with an executor imports this file."""

import pickle
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from scanfit._version import __version__
from scanfit.runtime.errors import InputError

try:
    import cloudpickle
    import distributed
except ImportError:
    raise InputError("A scheduler needs Dask: pip install 'scanfit[cluster]'.") from None

_MOST_HELD = 3
_held: dict[str, Any] = {}  # on a worker


class _Shared(distributed.WorkerPlugin):  # type: ignore[misc]
    """Brings a function, with all the data that it holds, once to each worker: also to one that joins later."""

    def __init__(self, work: Callable[..., Any]) -> None:
        self.name, self.version = f"scanfit-{secrets.token_hex(8)}", __version__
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
    if shared.version != __version__:
        raise InputError(f"A worker has scanfit {__version__}, and this machine has {shared.version}.")
    if not hasattr(shared, "work"):
        shared.work = pickle.loads(shared.payload)
        threadpool_limits(1, "blas")  # as in a local run, or the last bits might differ
    start = time.perf_counter()
    return pickle.dumps(shared.work(pickle.loads(piece))), time.perf_counter() - start


class Cluster:
    def __init__(self, executor: Any) -> None:
        self._own = not isinstance(executor, distributed.Client)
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
            if len(self._names) == _MOST_HELD:
                self.client.unregister_worker_plugin(self._names.pop(next(iter(self._names))))
            self.client.register_plugin(shared := _Shared(work), shared.name)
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
        with suppress(Exception):  # the scheduler may be gone
            for name in self._names.values() if self.client.status == "running" else ():
                self.client.unregister_worker_plugin(name)
        if self._own:
            self.client.close()
