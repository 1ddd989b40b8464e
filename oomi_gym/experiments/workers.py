"""Sending runs to worker processes, here or on a Dask cluster."""

import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from importlib import import_module
from typing import Any

from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count

from oomi_gym.experiments.runs import Job, execute

Outcome = dict[str, Any] | str
"""A run's record, or why there is none."""

Outcomes = Generator[tuple[Job, Outcome], None, None]

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def locally(jobs: list[Job], workers: int | None) -> Outcomes:
    """Yield each job with its outcome as it ends. Only ``workers=1`` uses this process.

    A process that dies breaks its pool, so each has a pool to itself and loses only its own run.
    """
    if workers == 1:
        yield from ((job, _attempt(job)) for job in jobs)
        return
    waiting, slots = deque(jobs), workers or cpu_count()
    prepare = _preparation(sorted({module for job in jobs for module in job.imports}))
    running: dict[Future[Outcome], tuple[Job, Any]] = {}
    pools: list[Any] = []
    try:
        while waiting or running:
            idle = [pool for pool in pools if all(pool is not busy for _, busy in running.values())]
            while waiting and len(running) < slots:
                if not idle:
                    pools.append(ProcessPoolExecutor(1, initializer=prepare, env=_ONE_THREAD))
                pool, job = idle.pop() if idle else pools[-1], waiting.popleft()
                running[pool.submit(_attempt, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                if isinstance(error := future.exception(), BrokenProcessPool):
                    pools.remove(pool)
                    pool.shutdown(kill_workers=True)
                    yield job, f"the worker process died\n{error.__cause__ or error}"
                else:
                    yield job, _outcome(future)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _preparation(modules: list[str]) -> Callable[[], None]:
    """What a worker does first. It is sent by value, and so runs before any slow import."""
    parent = os.getpid()

    def leave_with_parent() -> None:  # nobody would store the result
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    def prepare() -> None:
        if os.name == "posix":  # elsewhere an orphan keeps its parent's number
            threading.Thread(target=leave_with_parent, daemon=True).start()
        for module in modules:  # the pool would take a later import of torch for a leak
            import_module(module)

    return prepare


def connect(scheduler: str) -> Any:
    """A client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs Dask: install the extra named dask") from None
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise ValueError(f"scheduler must be an address such as tcp://host:8786: {scheduler!r}")
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach the scheduler at {scheduler}: {error}") from error


def on_cluster(jobs: list[Job], client: Any) -> Outcomes:
    """Like ``locally``. Records come back over the connection."""
    from distributed import as_completed

    sent = {client.submit(_attempt, job, pure=False): job for job in jobs}
    for future in as_completed(sent, loop=client.loop):
        job, outcome = sent.pop(future), _outcome(future)
        future.release()  # or Dask would repeat the run if the worker that holds it left
        yield job, outcome


def _outcome(future: Any) -> Any:
    try:
        return future.result()
    except Exception:
        return traceback.format_exc()


def _attempt(job: Job) -> Outcome:
    try:
        return execute(job)
    except (Exception, SystemExit):
        return traceback.format_exc()
