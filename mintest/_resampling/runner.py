"""Run a scheme's draws in chunks, on any number of workers, with one answer."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from mintest._core.arrays import Floats
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._resampling.summaries import Arrays

Evaluate = Callable[[Any], Arrays]
_Chunk = tuple[np.random.SeedSequence, int] | Floats
_Task = Callable[[list[_Chunk]], Arrays]

_BUFFER = 512
# Between NumPy's calls the threads take turns, so more than these gain little.
_MOST_THREADS = 4
_FEWEST_TO_SHARE = 2**21  # numbers, over all the draws
# BLAS has one setting for the whole process, so one run at a time borrows its threads.
_BORROWING = threading.Lock()


@dataclass(frozen=True)
class Job:
    """Draws to make or take, and what to compute from them."""

    prepare: Callable[[], Evaluate]  # called in turn, so that jobs share the memory
    size: int  # numbers for each draw
    n_units: int
    draw: Callable[[np.random.Generator, int], Any] | None = None
    n_draws: int | None = None
    given: Iterable[Any] | None = None  # instead of `draw`


def ready(evaluate: Evaluate) -> Callable[[], Evaluate]:
    """`Job.prepare` for what is prepared already."""
    return lambda: evaluate


def run(
    jobs: Sequence[Job], seed: int, sample: Sample, options: Options
) -> list[Arrays]:
    """Each chunk of draws has a seed of its own, so who computes it does not matter."""
    totals = [job.n_draws for job in jobs]
    total = None if None in totals else sum(totals)  # type: ignore[arg-type]
    results = []
    with _progress_bar(total, options.progress) as bar:
        for number, job in enumerate(jobs):
            chunks = _chunks(job, np.random.SeedSequence([seed, number]))
            done = []
            with _workers(job, sample, options) as compute:
                # The user's iterator stays here; workers get its draws chunk by chunk.
                for batch in compute(partial(_task, job.prepare(), job.draw), chunks):
                    done.append(batch)
                    bar.update(len(batch["statistics"]))
            results.append(stack(done))
    return results


def stack(batches: Sequence[Arrays]) -> Arrays:
    return {
        name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]
    }


def _chunk_size(job: Job) -> int:
    """Depends on the problem alone, because it decides which numbers are drawn."""
    return int(np.clip(min(max(2**21 // job.n_units, 32), 2**23 // job.size), 1, 1024))


def _chunks(job: Job, seed: np.random.SeedSequence) -> Iterator[_Chunk]:
    size = _chunk_size(job)
    if job.given is not None:
        given = iter(job.given)
        while chunk := list(islice(given, size)):
            yield np.array(chunk)
        return
    assert job.n_draws is not None
    for start in range(0, job.n_draws, size):
        yield seed.spawn(1)[0], min(size, job.n_draws - start)


def _task(evaluate: Evaluate, draw: Any, chunks: list[_Chunk]) -> Arrays:
    _keep_freed_memory()
    # NumPy would copy short rows into a long buffer first, which doubles their time.
    results, usual = [], np.setbufsize(_BUFFER)
    try:
        for chunk in chunks:
            if isinstance(chunk, tuple):
                chunk = draw(np.random.default_rng(chunk[0]), chunk[1])
            with np.errstate(all="ignore"):  # failed statistics are counted later
                results.append(evaluate(chunk))
    finally:
        np.setbufsize(usual)
    return stack(results)


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large, it keeps smaller ones for reuse. Else
    each batch's arrays come fresh from the kernel, which doubles the time."""
    np.empty(30 * 2**20, dtype=np.uint8)


@contextmanager
def _workers(
    job: Job, sample: Sample, options: Options
) -> Iterator[Callable[[_Task, Iterator[_Chunk]], Any]]:
    """A function that maps a task over the chunks: on joblib's workers if there are
    any, or else on the threads that BLAS would use, which products this thin waste."""
    if joblib.effective_n_jobs(options.n_jobs) > 1:
        yield partial(_with_joblib, job, options.n_jobs, sample.portable)
        return
    # Refits and the user's function are Python code, and may not be safe in threads.
    ours = len(sample.linear_blocks) == len(sample.blocks) and sample.portable
    work = max(job.n_units, job.size) * (job.n_draws or 0)
    large = job.draw is not None and work >= _FEWEST_TO_SHARE
    share = ours and large and options.n_jobs is None and not options.global_function
    if not (share and _BORROWING.acquire(blocking=False)):
        yield partial(_one_by_one, map)
        return
    try:
        n_threads = min(
            [_MOST_THREADS, *(lib["num_threads"] for lib in _blas().info())]
        )
        pool = ThreadPoolExecutor(n_threads)
        with _blas().limit(limits=1):
            try:
                yield partial(_one_by_one, pool.map if n_threads > 1 else map)
            finally:
                pool.shutdown(cancel_futures=True)
    finally:
        _BORROWING.release()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_by_one(apply: Any, task: _Task, chunks: Iterator[_Chunk]) -> Any:
    return apply(task, ([chunk] for chunk in chunks))


def _with_joblib(
    job: Job, n_jobs: int | None, portable: bool, task: _Task, chunks: Iterator[_Chunk]
) -> Any:
    # Each task carries a copy of the model, so there should not be many.
    workers = joblib.effective_n_jobs(n_jobs)
    per_task = max(1, (job.n_draws or 0) // (_chunk_size(job) * 8 * workers))
    groups = iter(lambda: list(islice(chunks, per_task)), [])
    # Both hints, since joblib refuses shared memory beside a preference for processes.
    hints = {} if portable else {"require": "sharedmem", "prefer": "threads"}
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator", **hints)
    except ValueError:  # the backend gives its results only all at once
        parallel = joblib.Parallel(n_jobs, **hints)
    return parallel(joblib.delayed(task)(group) for group in groups)


def _progress_bar(total: int | None, progress: bool | None) -> Any:
    return tqdm(
        total=total,
        desc="mintest",
        unit="draw",
        disable=not _shows_progress(progress),
        delay=0 if progress else 2,
        leave=bool(progress),
    )


def _shows_progress(progress: bool | None) -> bool:
    stream = sys.stderr  # which a service or a windowed program may lack
    if progress is False or stream is None or getattr(stream, "closed", False):
        return False
    return bool(
        progress or "ipykernel" in sys.modules or getattr(stream, "isatty", bool)()
    )
