"""Sending runs to worker processes, here or on a Dask cluster."""

import os
import threading
import time
import traceback
import warnings
from collections.abc import Generator
from functools import cache
from importlib import import_module
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool

from oomi_gym.experiments.roster import modules_of
from oomi_gym.experiments.runs import Job, execute

Outcome = dict[str, Any] | str
"""A run's record, or why there is none."""

Outcomes = Generator[tuple[Job, Outcome], None, None]


def locally(jobs: list[Job], workers: int) -> Outcomes:
    """Yield each job with its outcome as it ends."""
    if workers == 1:
        yield from ((job, _attempt(job)) for job in jobs)
        return
    waiting = dict(enumerate(jobs))
    suspects = 0
    while waiting:
        # A worker that dies takes the pool with it. The jobs that were running then go one by one.
        batch = list(waiting.items())[: 1 if suspects else None]
        try:
            for number, outcome in _in_pool(batch, workers):
                yield waiting.pop(number), outcome
        except BrokenProcessPool as error:
            if not suspects:
                suspects = workers
                continue
            yield waiting.pop(batch[0][0]), f"{error.__cause__ or error}\nthe worker process died"
        suspects = max(suspects - 1, 0)


def _in_pool(
    batch: list[tuple[int, Job]], workers: int
) -> Generator[tuple[int, Outcome], None, None]:
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
    shared = os.getpid(), set().union(*(modules_of(job.contender) for _, job in batch))
    outcomes = pool(joblib.delayed(_in_worker)(*numbered, *shared) for numbered in batch)
    try:
        for outcome in outcomes:  # noqa: UP028 (closed below)
            yield outcome
    finally:
        with warnings.catch_warnings(action="ignore"):  # that an interrupt left jobs undone
            outcomes.close()


def _in_worker(number: int, job: Job, parent: int, modules: set[str]) -> tuple[int, Outcome]:
    for module in sorted(modules):  # joblib would take a later import of torch for a leak
        import_module(module)
    if parent != os.getpid():
        _leave_with_parent()
    return number, _attempt(job)


@cache
def _leave_with_parent() -> None:
    """Once the command is killed, nobody would store this worker's result."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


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
    """Like :func:`locally`. Records come back over the connection."""
    from distributed import as_completed

    sent = {client.submit(_attempt, job, pure=False): job for job in jobs}
    for future in as_completed(sent, loop=client.loop):
        try:
            outcome = future.result()
        except Exception:
            outcome = traceback.format_exc()
        yield sent[future], outcome


def _attempt(job: Job) -> Outcome:
    try:
        return execute(job)
    except (Exception, SystemExit):
        return traceback.format_exc()
