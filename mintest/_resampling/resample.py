"""From a sample and the options to a simulated null law."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mintest._core.drawn import Drawn
from mintest._core.facts import NoWald
from mintest._core.family import Family
from mintest._core.messages import why_no_room
from mintest._core.options import Obstacle, Options
from mintest._core.sample import Sample
from mintest._covariance.sandwich import joint_covariance
from mintest._null.inversion import Inversion
from mintest._null.problem import Inference, Problem
from mintest._null.simulated import JointDraws, SimulatedLaw
from mintest._pivots.hall import Hall, skewness
from mintest._pivots.pivot import Pivot, Referred, Rescaled, Student, unless_alone
from mintest._resampling.floors import apply_floors
from mintest._resampling.own_nulls import unnested
from mintest._resampling.runner import run, stack
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.summaries import Summariser, most_to_keep

# The draws' statistics are held several times over while they are ranked.
_MOST_KEPT_NUMBERS = 1e8
# Of alpha. Draws without a statistic count against every hypothesis.
_MOST_DEGENERATE = 0.1
_CANNOT = "this family cannot be resampled"


def cannot_resample(
    problem: Problem,
    options: Options,
    of_scheme: Callable[[Sample, Options], Obstacle | None] = lambda *_: None,
) -> Obstacle | None:
    """With any obstacle of its scheme, this is a `Method.obstacle`."""
    method, sample = f"method={options.method.name!r}", problem.sample
    if sample is None:
        return Obstacle(
            _CANNOT,
            f"{method} resamples the data, and estimates alone have none. Use "
            "method='asymptotic', or pass the fits to combined_test.",
        )
    if not sample.is_one_way:
        kind = "two-way clustered" if sample.lag_weights is None else "HAC"
        return Obstacle(
            f"a {kind} family cannot be resampled",
            f"{method} treats rows or clusters as independent, which a {kind} "
            "covariance says they are not. Use method='asymptotic', or cluster on "
            "blocks that are independent.",
        )
    for block in sample.blocks:
        if block.why_not_refit and options.method.refits:
            return Obstacle(
                f"a {options.method.title} cannot redo the estimates",
                f"{method} cannot redo {block.why_not_refit}. Use method='wild'.",
            )
    series = 3 * len(problem.family)
    series += sum(len(block.design.basis) + 2 for block in sample.linear_blocks)
    if sample.subgroups is not None and sample.clusters is None:
        series //= int(sample.subgroups.max()) + 1  # each is worked on its own rows
    if why := why_no_room(series, len(sample.used_units), method):
        return Obstacle(f"a {options.method.title} would take too much memory", why)
    return of_scheme(sample, options)


def check_n_resamples(k: int, options: Options) -> None:
    each = k + (k * k // 2 if k <= most_to_keep(options) else 0)
    if not options.fixed_draws and options.n_resamples * each > _MOST_KEPT_NUMBERS:
        raise ValueError(
            f"n_resamples={options.n_resamples:,} would take too much memory with "
            f"{k:,} hypotheses: the limit is {int(_MOST_KEPT_NUMBERS / each):,}."
        )


def why_draws_are_thin(problem: Problem, options: Options) -> NoWald | None:
    """Whether a typical draw holds too few distinct units for a Wald statistic."""
    sample, rank = problem.sample, problem.leading.rank
    if options.method.distinct_units is None or sample is None or rank == 1:
        return None
    distinct = options.method.distinct_units(sample, options)
    thin = distinct < 2 * rank
    return NoWald("thin_draws", (distinct, sample.unit, rank)) if thin else None


def resample(
    make: Callable[[Family, Sample, Summariser, Options], Scheme],
    problem: Problem,
    options: Options,
) -> Inference | Obstacle:
    """With `make` filled in, this is a `Method.law`."""
    family, sample, plan = problem.family, problem.sample, problem.plan
    assert sample is not None
    summarise, seed = Summariser.of(problem, options), _seed(options.rng)
    with np.errstate(all="ignore"):
        scheme = make(family, unnested(sample), summarise, replace(options, rng=seed))
    if not np.isfinite(scheme.observed["statistics"]).all():
        return Obstacle(
            _CANNOT,
            "The model could not be fitted again on its own data, or an estimate rests "
            "on a single unit, so it cannot be resampled. Check that it converges, or "
            "use method='asymptotic'.",
        )
    results = run(scheme.jobs, seed, sample, options)
    merged = scheme.merge(results)
    kept = stack([scheme.observed, merged])
    apply_floors(kept, problem, summarise, options)
    pooled = bool(options.add_one) or scheme.enumerated

    first = problem.leading
    squares_df = len(first) ** 2 / (first.corr**2).sum()  # Satterthwaite's
    law = SimulatedLaw(
        plan=plan,
        statistics=kept["statistics"],
        global_statistics=kept.get("global"),
        global_df=squares_df if plan.global_test == "squares" else summarise.rank,
        df=family.df,
        pooled=pooled,
        break_ties=bool(options.add_one),
        joint=JointDraws(kept["effects"], kept["variances"], kept["cov"])
        if summarise.keep_joint
        else None,
        negative=kept["negative"],
        inversion=Inversion(np.moveaxis(merged["terms"], 0, -1), pooled)
        if options.invert
        else None,
    )
    failed = np.isinf(law.statistics[1:]).any(axis=1)
    if law.global_statistics is not None:
        failed |= np.isinf(law.global_statistics[1:])
    drawn = Drawn(
        scheme=scheme.name + ", skew-corrected" * summarise.skew_corrected,
        unit=sample.unit,
        n_units=len(sample.used_units),
        n_draws=len(law.statistics) - 1 + scheme.enumerated,
        seed=seed if scheme.random else None,
        enumerated=scheme.enumerated,
        n_degenerate=int(failed.sum()),
        resolution=1 / law.n_counted,
    )
    # Only the draws can show how often an arm's own regression runs out of rows.
    by_arm = any(b.treated and b.treated.by_arm for b in sample.linear_blocks)
    if options.method.automatic and by_arm and _often_degenerate(drawn, options):
        clause = "too many draws would leave an arm's regression without enough rows"
        return Obstacle(clause)
    pivot = _as_drawn(problem.pivot, family, sample, scheme)
    return Inference([*law.by_tier()], pivot, drawn, _warnings(law, drawn, options))


def _as_drawn(pivot: Pivot, family: Family, sample: Sample, scheme: Scheme) -> Pivot:
    """With the draws' own kind of standard error, and their correction for skewness."""
    observed_batch, variances = scheme.own, family.std_err**2
    if sample.single_blocks:
        singles = Sample(sample.single_blocks, sample.n_rows, sample.clusters)
        singles, positions = singles.renumbered()
        variances[positions] = np.diag(joint_covariance(singles))
    drawn: Pivot = Rescaled(pivot, np.sqrt(observed_batch.variances[0] / variances))
    if observed_batch.cubes is not None:
        drawn = Hall(drawn, skewness(observed_batch.cubes, observed_batch.variances)[0])
    if scheme.few_units and isinstance(pivot, Student):
        return Referred(drawn, family.df, family.null_values, alone=False)
    return unless_alone(drawn, pivot, len(family))


def _often_degenerate(drawn: Drawn, options: Options) -> bool:
    return drawn.n_degenerate > _MOST_DEGENERATE * options.alpha * drawn.n_draws


def _seed(rng: int | np.random.Generator | None) -> int:
    """A number that, passed as `rng`, gives the same result again."""
    if isinstance(rng, np.random.Generator | None):
        return int(np.random.default_rng(rng).integers(2**32))
    return int(rng)


def _warnings(law: SimulatedLaw, drawn: Drawn, options: Options) -> list[str]:
    warnings = []
    smallest = law.smallest_pvalue if drawn.enumerated else drawn.resolution
    if smallest > options.alpha:
        remedy = (
            f"The sample has too few {drawn.unit}s for this method; try 'asymptotic'."
            if drawn.enumerated
            else f"Raise n_resamples to at least {round(50 / options.alpha) - 1:,}."
        )
        warnings.append(
            f"With {drawn.n_draws:,} draws no p-value can be resolved below "
            f"{smallest:.3g}, so none can reach alpha = {options.alpha:g}. {remedy}"
        )
    if _often_degenerate(drawn, options):
        remedy = (
            "Use method='wild' or 'permutation', which keep every unit."
            if options.method.distinct_units
            else "Leave out the rarest outcome or the smallest arm."
        )
        warnings.append(
            f"In {drawn.n_degenerate:,} of {drawn.n_draws:,} draws some statistic did "
            "not exist (an empty arm, no variance or a failed refit). These degenerate "
            f"draws count as extreme, so the p-values are too large. {remedy}"
        )
    return warnings
