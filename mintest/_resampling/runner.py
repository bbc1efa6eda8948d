"""Run a scheme's draws in chunks, on any number of workers, with one answer."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from mintest._core.arrays import Floats
from mintest._resampling.summaries import Arrays

_Chunk = tuple[np.random.SeedSequence, int] | Floats


@dataclass(frozen=True)
class Job:
    """Draws to make or take, and what to compute from them."""

    evaluate: Callable[[Any], Arrays]
    size: int  # numbers for each draw
    n_units: int
    draw: Callable[[np.random.Generator, int], Any] | None = None
    n_draws: int | None = None
    given: Iterable[Any] | None = None  # instead of `draw`


def run(
    jobs: Sequence[Job],
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
    portable: bool,
) -> list[Arrays]:
    """Each chunk of draws has a seed of its own, so who computes it does not matter."""
    workers = joblib.effective_n_jobs(n_jobs)
    totals = [job.n_draws for job in jobs]
    total = None if None in totals else sum(totals)  # type: ignore[arg-type]
    results = []
    with _progress_bar(total, progress) as bar:
        for number, job in enumerate(jobs):
            chunks = _chunks(job, np.random.SeedSequence([seed, number]))
            # The user's iterator stays here; workers get its draws chunk by chunk.
            work = Job(job.evaluate, job.size, job.n_units, job.draw)
            if workers == 1:
                batches = (_task(work, [chunk]) for chunk in chunks)
            else:
                batches = _in_parallel(
                    work, chunks, job.n_draws, n_jobs, workers, portable
                )
            done = []
            for batch in batches:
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
    return int(np.clip(min(2**21 // job.n_units, 2**23 // job.size), 1, 1024))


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


def _task(job: Job, chunks: list[_Chunk]) -> Arrays:
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Else
    # each batch's arrays come fresh from the kernel, which doubles the time.
    np.empty(30 * 2**20, dtype=np.uint8)
    results = []
    for chunk in chunks:
        if isinstance(chunk, tuple):
            assert job.draw is not None
            chunk = job.draw(np.random.default_rng(chunk[0]), chunk[1])
        with np.errstate(all="ignore"):  # failed statistics are counted later
            results.append(job.evaluate(chunk))
    return stack(results)


def _in_parallel(
    job: Job,
    chunks: Iterator[_Chunk],
    n_draws: int | None,
    n_jobs: int | None,
    workers: int,
    portable: bool,
) -> Any:
    # Each task carries a copy of the model, so there should not be many.
    per_task = max(1, (n_draws or 0) // (_chunk_size(job) * 8 * workers))
    groups = iter(lambda: list(islice(chunks, per_task)), [])
    parallel = joblib.Parallel(
        n_jobs, return_as="generator", require=None if portable else "sharedmem"
    )
    return parallel(joblib.delayed(_task)(job, group) for group in groups)


def _progress_bar(total: int | None, progress: bool | None) -> Any:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total,
        desc="mintest",
        unit="draw",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else 2,
        leave=bool(progress),
    )
