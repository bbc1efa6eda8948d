"""method="auto": look at the sample, and run the method that it calls for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mintest._core.family import Family
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._diagnostics.choice import choose
from mintest._diagnostics.findings import Findings, examine
from mintest._methods import METHODS
from mintest._null.plan import make_plan, why_no_wald
from mintest._procedure import Record, in_tiers, run_test
from mintest._resampling.schemes.permutation import fewest_assignments

# From the options to what is tested. A fit's sample holds only what the method needs.
Reader = Callable[[Options], tuple[Family, Sample | None]]

_SEED = 0
# The most draws that keep the work (units times hypotheses times draws) to seconds.
_DRAWS, _USUAL_WORK = (9999, 4999, 1999, 999), 1e9
# Past this much work even at the fewest draws, a call would take many minutes.
_MOST_WORK = 1e11
# A draw's covariance costs as much again as its estimates at this many hypotheses.
_COVARIANCE_DOUBLES = 150
_SOLVE_WORK = 1 / 300  # of the Wald statistic in one draw, for each k^3
_REFIT_WORK = 1e6  # of fitting one model again, beside its rows
_UNITS_FOR_EACH_RANK = 6
_LOST = 0.1  # of alpha: draws without a statistic count against every hypothesis


def run_as_asked(read: Reader, options: Options) -> Record:
    if not options.method.automatic:
        return run_test(*in_tiers(*read(options), options), options)
    family, sample = in_tiers(*read(options), options)
    if not options.small_sample and "small_sample" not in options.given:
        # Fits take the corrections where they apply, unless that costs the test.
        given = options.given | {"small_sample"}
        options = replace(options, small_sample=family.wald.hotelling, given=given)
        if (
            options.small_sample
            and options.global_test == "wald"
            and why_no_wald(family.leading, False)
        ):
            return run_as_asked(read, replace(options, small_sample=False))
    plain = _with_method(options, "asymptotic", False)

    def asymptotic(why: str, found: Findings | None = None) -> Record:
        record = run_test(family, sample, plain, found)
        return replace(record, reason=f"The asymptotic test was used {why}.")

    if sample is None:
        return asymptotic("because the rows behind the estimates are not at hand")
    found = examine(family, sample, make_plan(family, plain), options.small_sample)
    choice = choose(found)
    if choice is None:
        return asymptotic(
            "because the sample shows no skewness, imbalance or shortage of units "
            "that would mislead it",
            found,
        )
    obstacles: list[str] = []
    for name in choice.methods:
        chosen = _with_method(options, name, name in choice.skew_corrected)
        record = _attempt(read, family, sample, chosen, found)
        if isinstance(record, Record):
            title = (
                "skew-corrected " * chosen.method.skew_corrected + chosen.method.title
            )
            why = ", and ".join([choice.because, *obstacles])
            return replace(record, reason=f"A {title} was used because {why}.")
        obstacles.append(record)
    return asymptotic(f"although {choice.because}, since {obstacles[-1]}", found)


def _with_method(options: Options, name: str, skew_corrected: bool) -> Options:
    method = replace(METHODS[name], automatic=True, skew_corrected=skew_corrected)
    return replace(
        options, method=method, rng=_SEED if options.rng is None else options.rng
    )


def _attempt(
    read: Reader, family: Family, sample: Sample, options: Options, found: Findings
) -> Record | str:
    """Or, as a clause, why the method cannot run on this sample or could not reject."""
    k, n_refits = len(family), len(sample.blocks) - len(sample.linear_blocks)
    work: float = sum(len(np.unique(b.units)) * b.positions.size for b in sample.blocks)
    work += _REFIT_WORK * n_refits * options.method.refits
    with_wald = work * (1 + k / _COVARIANCE_DOUBLES) + k**3 * _SOLVE_WORK
    # The global test stays what it would have been, unless that alone is too slow. A
    # permutation pools the arms, so that a small one does not weaken its Wald test.
    no_wald = family.leading.wald.weak
    ample = len(sample.used_units) >= _UNITS_FOR_EACH_RANK * family.leading.rank
    no_wald = None if options.method.permutes and ample else no_wald
    if options.global_test == "auto" and with_wald * _DRAWS[-1] > _MOST_WORK:
        no_wald = (
            f"the covariance of {k:,} hypotheses in every draw would take too long"
        )
    if make_plan(family, options, no_wald).global_test in ("wald", "sum", "custom"):
        work = with_wald
    if "n_resamples" not in options.given:
        n_draws = next((n for n in _DRAWS if n * work <= _USUAL_WORK), _DRAWS[-1])
        if n_draws * work > _MOST_WORK or options.alpha * (n_draws + 1) < 1:
            return f"a {options.method.title} would take too long"
        options = replace(options, n_resamples=n_draws)
    cannot = "this family cannot be resampled"
    if options.method.permutes:
        cannot = "the treatment has too few assignments or cannot be permuted"
    try:
        family, drawn = in_tiers(*read(options), options)
        assert drawn is not None
        if options.method.permutes and fewest_assignments(drawn, k) * options.alpha < 1:
            return cannot
        record = run_test(family, drawn, options, found, no_wald)
    except ValueError:
        return cannot
    assert record.drawn is not None
    # Lin's estimate needs two units of each arm in each stratum of each draw.
    fragile = family.experiment is not None and family.experiment.interact
    if (
        fragile
        and record.drawn.n_degenerate > _LOST * options.alpha * record.drawn.n_draws
    ):
        return "too many draws would leave an arm's regression without enough rows"
    return record
