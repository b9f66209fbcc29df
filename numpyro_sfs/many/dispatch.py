"""Hand tasks to the user's workers, a few at a time, and take their results as they come."""

import itertools
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from multiprocessing.pool import ThreadPool
from typing import Any

from numpyro_sfs.costly.workers import SharedFunction, check_workers
from numpyro_sfs.many.job import Done, Job, Task, failure

# With a task waiting for each worker, none is idle while its last result is saved.
_TASKS_PER_WORKER = 2
# Assumed of workers that do not say how many they are.
_USUAL_WORKERS = 32
# Each task under way has a thread here that waits for it.
_MAX_UNDER_WAY = 2048


def check_start_method(workers: Any) -> None:
    """A forked worker would hang in its first fit."""
    check_workers(workers)
    # The standard library's pools have no public way to say this, or their size.
    context = getattr(workers, "_mp_context", getattr(workers, "_ctx", None))
    if context and not isinstance(workers, ThreadPool) and context.get_start_method() == "fork":
        raise ValueError(
            "These workers are started by forking, which JAX's threads do not survive. Make the "
            'pool as `ProcessPoolExecutor(8, multiprocessing.get_context("spawn"))`.'
        )


def _count(workers: Any) -> int:
    if hasattr(workers, "nthreads"):
        return max(sum(workers.nthreads().values()), 1)
    return getattr(workers, "_max_workers", None) or getattr(workers, "_processes", _USUAL_WORKERS)


def as_they_come(job: Job, tasks: Iterator[Task], workers: Any) -> Iterator[tuple[Task, Done]]:
    """A task whose worker dies, or that cannot be sent, comes back as a failure."""
    if workers is None:
        yield from ((task, job(task)) for task in tasks)
        return
    shared = SharedFunction(job, workers, "the model")
    shared.send_as_it_is_here(job.double_precision)

    def run(batch: list[Task]) -> list[tuple[Task, Done]]:
        done = {}
        try:
            for index, result in shared.map(batch):
                done[index] = result
        except Exception as error:
            done = dict.fromkeys(range(len(batch)), failure(error)) | done
        return [(batch[index], result) for index, result in done.items()]

    # Workers that have nothing but `map` may not bear being called from several threads.
    if not (hasattr(workers, "submit") or hasattr(workers, "apply_async")):
        while batch := list(itertools.islice(tasks, _TASKS_PER_WORKER * _count(workers))):
            yield from run(batch)
        return
    threads, under_way = ThreadPoolExecutor(_MAX_UNDER_WAY), set[Future]()
    try:
        while True:
            room = min(_TASKS_PER_WORKER * _count(workers), _MAX_UNDER_WAY) - len(under_way)
            under_way |= {threads.submit(run, [x]) for x in itertools.islice(tasks, max(room, 0))}
            if not under_way:
                return
            finished, under_way = wait(under_way, return_when=FIRST_COMPLETED)
            while finished:
                yield from finished.pop().result()
    finally:
        threads.shutdown(wait=False)
