"""Run tasks in parallel, and count their CPU time."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Memory, Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import mintest


class Runner:
    def __init__(self, jobs: int, cache: Path | None) -> None:
        self.jobs, self.timed = jobs, Memory(cache, verbose=0).cache(_timed)
        self.seconds: dict[str, float] = {}

    def __call__(
        self, part: str, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
    ) -> list[Any]:
        """`function(*task)` for each task."""
        running = Parallel(self.jobs, return_as="generator")(
            delayed(self.timed)(function, task) for task in tasks
        )
        done = list(tqdm(running, part, len(tasks), disable=None))
        self.seconds[part] = sum(seconds for _, seconds in done)
        return [result for result, _ in done]

    def times(self) -> pd.DataFrame:
        """A cached result counts with the time that it took to compute."""
        seconds = {**self.seconds, "Total": sum(self.seconds.values())}
        return pd.DataFrame(
            {"Part": list(seconds), "CPU seconds": map(round, seconds.values())}
        )


def _timed(function: Callable[..., Any], task: tuple[Any, ...]) -> tuple[Any, float]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", mintest.MintestWarning)
        start = time.process_time()
        return function(*task), time.process_time() - start
