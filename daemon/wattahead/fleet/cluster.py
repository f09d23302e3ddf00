"""Run one task for each home on Dask."""

import logging
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from wattahead.errors import UserError

Input = TypeVar("Input")
Result = TypeVar("Result")

_CONNECT_S = 15
_MAX_LISTED = 10
_TASKS_PER_THREAD = 2  # one runs and one waits; the rest are not even read yet
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def dask_client(scheduler: str | None, workers: int | None, homes: int) -> Iterator[Any]:
    """Of the scheduler at that address, or of `workers` local processes that listen on loopback only."""
    if scheduler and workers:
        raise UserError("Give either --scheduler or --workers: a cluster has its own workers.")
    try:
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster
    except ImportError:
        raise UserError('A fleet needs Dask for this. In the wattahead folder, run: pip install ".[fleet]"') from None
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")  # scattered data would be lost with its worker
        target = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=min(workers or CPU_COUNT, homes),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = Client(target, timeout=_CONNECT_S)
        except (OSError, ValueError, TypeError) as error:
            raise UserError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        yield stack.enter_context(client)


def run_all(
    client: Any, homes: Iterable[str], read: Callable[[str], Input], work: Callable[[Input], Result]
) -> Iterator[tuple[str, Result | UserError]]:
    """Each home's `work(read(home))` as it ends, or why it failed. Dask runs a dead worker's tasks again elsewhere.

    `read` runs here, and only as workers come free, so memory does not grow with the fleet.
    """
    from distributed import wait

    waiting, running = deque(homes), dict[Any, str]()
    while waiting or running:
        with _scheduler_errors(client):
            room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1)
        while waiting and len(running) < room:
            name = waiting.popleft()
            try:
                task = partial(_alone, work, read(name))  # as arguments, Dask would search it for futures
            except UserError as error:
                yield name, error
            else:
                with _scheduler_errors(client):
                    running[client.submit(task, pure=False)] = name
        with _scheduler_errors(client):
            done = wait(list(running), return_when="FIRST_COMPLETED").done if running else ()
        for future in done:
            yield running.pop(future), _result(future)


def fail_for(failed: list[str], homes: int) -> None:
    if failed:
        listed = ", ".join(sorted(failed)[:_MAX_LISTED]) + ", ..." * (len(failed) > _MAX_LISTED)
        raise UserError(f"{len(failed)} of {homes} homes failed: {listed}. The others are done.")


@contextmanager
def _scheduler_errors(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise UserError("The Dask scheduler was lost. The homes that are listed above are done.") from None


def _alone(work: Callable[[Input], Result], material: Input) -> Result:
    """Limits on numeric threads and plot styles are the whole process's, so a worker's threads take turns."""
    with _ONE_AT_A_TIME:
        return work(material)


def _result(future: Any) -> Any:
    try:
        return future.result()
    except UserError as error:
        return error
    except Exception as error:  # a bug, or a home that has killed several workers
        return UserError(f"{type(error).__name__}: {error}"[:300])
