"""One table: what "auto" runs on a sample, and when a named method is in doubt."""

from collections.abc import Callable
from dataclasses import dataclass

from mintest._core.options import Correction, MethodName, Options
from mintest._diagnostics import advice
from mintest._diagnostics.findings import Findings


@dataclass(frozen=True)
class Attempt:
    method: MethodName
    corrections: tuple[Correction, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Rule:
    when: str  # the condition, as the manual's table has it
    applies: Callable[[Findings], object]
    # Tried in order. The asymptotic test stands in if none of them can run.
    attempts: tuple[Attempt, ...] = ()
    adds: tuple[Correction, ...] = ()  # to whichever method another rule picks
    because: str = ""  # the condition, as a clause of `result.reason`
    needed_by: str = ""  # a design in benchmarks/designs.py that fails without it
    misleads: tuple[MethodName, ...] = ()  # the methods that then get a warning
    warning: Callable[[Findings, Options], str | None] = lambda found, options: None


_PERMUTATION, _WILD = Attempt("permutation"), Attempt("wild")
_SKEWED_PERMUTATION = Attempt("permutation", ("skew",))
_SKEWED_WILD = Attempt("wild", ("skew",))

_REFERENCES: tuple[MethodName, ...] = ("asymptotic", "bonferroni", "sidak", "simes")
_BOOTSTRAPS: tuple[MethodName, ...] = ("bootstrap", "subsample", "wild")
_UNPERMUTED = (*_REFERENCES, *_BOOTSTRAPS)
_FEW = "the variances rest on few observations"

# Skewness comes first, because the remedies for small samples fail under it.
RULES = (
    Rule(
        when="few events, and only margins or a margin with no events",
        applies=lambda found: found.margins and found.score_alone,
        attempts=(Attempt("asymptotic"),),
        because="0/1 outcomes are tested against margins",
        needed_by="non-inferiority, 98% cured, margin 6%, 50 of 200",
    ),
    Rule(
        when="few events",
        applies=lambda found: found.few_events,
        adds=("score",),
        because="Events are few, so intervals and margins rest on a score statistic.",
        needed_by="non-inferiority, 98% cured, margin 6%, 50 of 200",
    ),
    Rule(
        when="few events, and a margin",
        applies=lambda found: found.margins,
        misleads=(*_UNPERMUTED, "permutation"),
        warning=advice.few_events,
    ),
    Rule(
        when="skewed, one sample",
        applies=lambda found: found.skewed and found.sample.one_sample,
        attempts=(Attempt("bootstrap"),),
        because="the data are skewed for a sample of this size",
        needed_by="means: exponential, 40 rows, k=3",
        misleads=(*_UNPERMUTED, "permutation"),
        warning=advice.skewed_means,
    ),
    Rule(
        when="skewed, spreads differ",
        applies=lambda found: found.skewed_and_unequal,
        attempts=(_SKEWED_PERMUTATION, _SKEWED_WILD),
        because="an outcome is skewed and its spread differs between the arms",
        needed_by="fewer, larger payments, 80 of 240, k=3",
        misleads=(*_UNPERMUTED, "permutation"),
        warning=advice.skewed_and_unequal,
    ),
    Rule(
        when="a missed tail",
        applies=lambda found: found.missed_tail,
        attempts=(_SKEWED_PERMUTATION, _SKEWED_WILD),
        because="an outcome is skewed and the smaller arm may vary more than it shows",
        needed_by="lognormal, treated spread x1.5, 25 of 120, k=3",
    ),
    Rule(
        when="skewed",
        applies=lambda found: found.skewed,
        attempts=(_PERMUTATION, _SKEWED_WILD),
        because="an outcome is skewed or rare and the arms are unequal",
        needed_by="exponential, one-sided, 40 of 120, k=3",
        misleads=_UNPERMUTED,
        warning=advice.skewed,
    ),
    Rule(
        when="weak first stage",
        applies=lambda found: found.weak_first_stage,
        attempts=(_PERMUTATION,),
        because="the first stage is too imprecise for a t test",
        needed_by="take-up 30% and 50%, 150 of 300, k=2",
        misleads=_UNPERMUTED,
        warning=advice.weak_first_stage,
    ),
    Rule(
        when="an arm of a few units varies more",
        applies=lambda found: found.few_vary_more,
        attempts=(Attempt("asymptotic", ("spread",)), _WILD),
        because="an arm of a few units varies much more, so its degrees of freedom "
        "are taken alone",
        needed_by="treated spread x3, 8 of 32 clusters, k=3",
        misleads=(*_UNPERMUTED, "permutation"),
        warning=advice.few_vary_more,
    ),
    Rule(
        when="noisy, one arm varies more",
        applies=lambda found: found.noisy and found.unequal_spreads,
        attempts=(_WILD,),
        because="the sample is small and one arm varies much more",
        needed_by="treated spread x3, 12 of 48 clusters, k=3",
    ),
    Rule(
        when="unequal weights",
        applies=lambda found: found.unequal_weights,
        attempts=(_PERMUTATION, _WILD),
        because="the weights are very unequal",
        needed_by="unequal weights, 40 of 100, k=3",
    ),
    Rule(
        when="noisy, clustered",
        applies=lambda found: found.noisy and found.sample.clusters is not None,
        attempts=(_PERMUTATION, _WILD),
        because="the clusters are few or unequal",
        needed_by="4 of 36 clusters, k=3",
    ),
    Rule(
        when="noisy scores",
        applies=lambda found: found.noisy_scores,
        attempts=(_PERMUTATION, _WILD),
        because=_FEW,
        needed_by="Poisson fits: counts, 20 of 80, k=2",
        misleads=("wild",),
        warning=advice.noisy_scores,
    ),
    Rule(
        when="outlying controls",
        applies=lambda found: found.outlying_controls,
        attempts=(_PERMUTATION, _WILD),
        because="a few rows with outlying controls decide their arm's slopes",
        needed_by="interact, errors grow with a lognormal control, 40 of 150, k=2",
        misleads=_UNPERMUTED,
        warning=advice.outlying_controls,
    ),
    Rule(
        when="small, crowded, no strata",
        applies=lambda found: found.small and found.crowded,
        attempts=(_PERMUTATION,),
        because="the model has many parameters for its rows",
        needed_by="9 controls, 3 of 20, k=2",
    ),
    Rule(
        when="small",
        applies=lambda found: found.small,
        attempts=(_WILD,),
        because=_FEW,
        needed_by="HC1 errors, normal, 8 of 32, k=3",
        misleads=_REFERENCES,
        warning=advice.small,
    ),
    # The asymptotic test holds in the rest, but some other method does not.
    Rule(
        when="the smaller arm varies more",
        applies=lambda found: found.small_arm_varies_more and not found.skewed,
        misleads=("permutation",),
        warning=advice.small_arm_varies_more,
    ),
    Rule(
        when="crowded, no strata",
        applies=lambda found: found.crowded,
        misleads=("wild",),
        warning=advice.crowded,
    ),
    Rule(
        when="tiny",
        applies=lambda found: found.tiny,
        misleads=_BOOTSTRAPS,
        warning=advice.tiny,
    ),
)


def first_rule(found: Findings) -> Rule | None:
    """None if the asymptotic test will do."""
    return next((rule for rule in RULES if rule.attempts and rule.applies(found)), None)


def additions(found: Findings) -> list[Rule]:
    return [rule for rule in RULES if rule.adds and rule.applies(found)]


def size_warning(found: Findings, options: Options) -> list[str]:
    """That of the first rule by which this method's error rate may not hold."""
    for rule in RULES:
        at_risk = options.method.name in rule.misleads and rule.applies(found)
        if at_risk and (warning := rule.warning(found, options)):
            return [warning + advice.without_rows(found)]
    return []
