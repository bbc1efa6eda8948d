"""From a sample and the options to a simulated null law."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mintest._core.drawn import Drawn
from mintest._core.family import Family
from mintest._core.messages import check_room
from mintest._core.options import Options
from mintest._core.sample import Sample
from mintest._null import hall
from mintest._null.plan import Plan
from mintest._null.simulated import JointDraws, SimulatedLaw
from mintest._resampling.runner import run, stack
from mintest._resampling.schemes.scheme import Scheme
from mintest._resampling.summaries import Summariser, most_to_keep

# The draws' statistics are held several times over while they are ranked.
_MOST_KEPT_NUMBERS = 1e8


def check_can_resample(
    family: Family, sample: Sample | None, options: Options
) -> Sample:
    method = options.method.name
    if sample is None:
        raise ValueError(
            f"method={method!r} resamples the data, and estimates alone have none. Use "
            "method='asymptotic', or pass the fits to combined_test."
        )
    if not sample.is_one_way:
        kind = "two-way clustered" if sample.lag_weights is None else "HAC"
        raise ValueError(
            f"method={method!r} treats rows or clusters as independent, which a {kind} "
            "covariance says they are not. Use method='asymptotic', or cluster on "
            "blocks that are independent."
        )
    for block in sample.blocks:
        if block.why_not_refit and options.method.refits:
            raise ValueError(
                f"method={method!r} cannot redo {block.why_not_refit}. Use "
                "method='wild'."
            )
    k = len(family)
    widths = sum(len(block.design.basis) + 2 for block in sample.linear_blocks)
    # Subgroups are worked apart, each on its own rows.
    apart = sample.subgroups is not None and sample.clusters is None
    n_subgroups = (
        int(sample.subgroups.max()) + 1 if sample.subgroups is not None and apart else 1
    )
    check_room(
        (3 * k + widths) // n_subgroups, len(sample.used_units), f"method={method!r}"
    )
    numbers = options.n_resamples * (
        k + (k * k // 2 if k <= most_to_keep(options) else 0)
    )
    if options.resamples is None and numbers > _MOST_KEPT_NUMBERS:
        most = int(options.n_resamples * _MOST_KEPT_NUMBERS / numbers)
        raise ValueError(
            f"n_resamples={options.n_resamples:,} would take too much memory with "
            f"{k:,} hypotheses: the limit is {most:,}."
        )
    return sample


def why_draws_are_thin(family: Family, sample: Sample, options: Options) -> str | None:
    """Whether a typical draw holds too few distinct units for a Wald statistic."""
    if options.method.distinct_units is None:
        return None
    distinct = options.method.distinct_units(sample, options)
    rank = family.leading.rank
    if rank == 1 or distinct >= 2 * rank:
        return None
    return (
        f"a typical draw holds {distinct} distinct {sample.unit}s, too few for a rank "
        f"of {rank}"
    )


def resample(
    make: Callable[[Family, Sample, Summariser, Options], Scheme],
    family: Family,
    sample: Sample,
    plan: Plan,
    options: Options,
) -> tuple[list[SimulatedLaw], Drawn, list[str]]:
    """With `make` filled in, this is a `Method.law`."""
    stages = sample.first_stages if sample.stand_in else None
    summarise = Summariser.of(family, plan, options, stages)
    seed = _seed(options.rng)
    with np.errstate(all="ignore"):
        scheme = make(family, sample, summarise, replace(options, rng=seed))
    if not np.isfinite(scheme.observed["statistics"]).all():
        raise ValueError(
            "The model could not be fitted again on its own data, or an estimate rests "
            "on a single unit, so it cannot be resampled. Check that it converges, or "
            "use method='asymptotic'."
        )
    results = run(scheme.jobs, seed, sample, options)
    kept = stack([scheme.observed, scheme.merge(results)])

    own, first = scheme.own, family.leading
    squares_df = len(first) ** 2 / (first.corr**2).sum()  # Satterthwaite's
    law = SimulatedLaw(
        plan=plan,
        statistics=kept["statistics"],
        global_statistics=kept.get("global"),
        global_df=squares_df if plan.global_test == "squares" else summarise.rank,
        df=family.df,
        pooled=bool(options.add_one) or scheme.enumerated,
        break_ties=bool(options.add_one),
        error_ratio=np.sqrt(own.variances[0]) / family.std_err,
        joint=JointDraws(kept["effects"], kept["variances"], kept["cov"])
        if summarise.keep_joint
        else None,
        skews=None if own.cubes is None else hall.skewness(own.cubes, own.variances)[0],
        negative=kept["negative"],
        first_stages=stages,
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
    laws = [law]
    if first is not family:
        members, *later = plan.by_tier
        laws = [
            law.under(
                plan.tier_plans[0], members, law.global_statistics, law.global_df
            ),
            *(law.restricted(tier, with_global_test=False) for tier in later),
        ]
    return laws, drawn, _warnings(law, drawn, options)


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
    # Such draws count against every hypothesis, so they eat into alpha.
    if drawn.n_degenerate > 0.1 * options.alpha * drawn.n_draws:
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
