"""What a method would cost, and how many draws "auto" can afford."""

from dataclasses import replace

import numpy as np

from mintest._core.facts import NoWald
from mintest._core.options import Obstacle, Options
from mintest._null.problem import Problem

# The most draws that keep the work (units times hypotheses times draws) to seconds.
_DRAWS, _USUAL_WORK = (9999, 4999, 1999, 999), 1e9
# Past this much work even at the fewest draws, a call would take many minutes.
_MOST_WORK = 1e11
# A draw's covariance costs as much again as its estimates at this many hypotheses.
_COVARIANCE_DOUBLES = 150
_SOLVE_WORK = 1 / 300  # of the Wald statistic in one draw, for each k^3
_REFIT_WORK = 1e6  # of fitting one model again, beside its rows
_UNITS_FOR_EACH_RANK = 6


def within_budget(
    usual: Problem, problem: Problem, options: Options
) -> tuple[Options, NoWald | None] | Obstacle:
    """The options with their draws, and any reason to do without the Wald test.

    `usual` is the problem as the asymptotic method has it.
    """
    sample, method, k = usual.sample, options.method, len(usual.family)
    assert sample is not None
    work: float = sum(
        int(np.count_nonzero(np.bincount(b.units))) * b.positions.size
        for b in sample.blocks
    )
    n_refits = len(sample.blocks) - len(sample.linear_blocks)
    work += _REFIT_WORK * n_refits * method.refits
    with_wald = work * (1 + k / _COVARIANCE_DOUBLES) + k**3 * _SOLVE_WORK
    # The global test stays what it would have been, unless that alone is too slow. A
    # permutation pools the arms, so that a small one does not weaken its Wald test.
    ample = len(sample.used_units) >= _UNITS_FOR_EACH_RANK * usual.leading.rank
    no_wald = None if method.permutes and ample else usual.leading.wald.weak
    if options.global_test == "auto" and with_wald * _DRAWS[-1] > _MOST_WORK:
        no_wald = NoWald("slow", (k,))
    global_test = problem.with_global_test(options, no_wald).plan.global_test
    if global_test in ("wald", "sum", "custom"):
        work = with_wald
    if "n_resamples" in options.given:
        return options, no_wald
    n_draws = next((n for n in _DRAWS if n * work <= _USUAL_WORK), _DRAWS[-1])
    if n_draws * work > _MOST_WORK or options.alpha * (n_draws + 1) < 1:
        return Obstacle(f"a {method.title} would take too long")
    return replace(options, n_resamples=n_draws), no_wald
