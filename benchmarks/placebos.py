"""Random experiments whose true effects are known by construction.

`FEATURES` lists what a study and its analysis can look like. A design picks one value
of each; `generate` makes its data, the call that analyses them, and the truth.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

# The first value is the plain one. A value that is repeated is drawn more often.
FEATURES = {
    # The study.
    "arms": [2, 2, 3, 3, 4, 5],
    "allocation": ["balanced", "lopsided"],
    "strata": [None, "pairs", "small", "large"],
    "shares": ["equal", "equal", "unequal"],
    "clusters": [None, None, "equal", "unequal"],
    "weights": [None, None, "sampling", "inverse"],
    "controls": [None, "normal", "skewed", "categorical"],
    "attrition": [False, True],
    "outcome": ["normal", "normal", "skewed", "count", "binary", "rare"],
    "effects": [None, None, "one outcome", "one arm", "all"],
    "spread": ["equal", "equal", "wider in the last arm"],
    # What is estimated.
    "estimand": [None] * 6 + ["model", "ratio", "quantile", "bounds"],
    "scale": ["difference"] * 7 + ["ratio", "percent", "odds_ratio"],
    "interact": [False, True],
    "population": [False, False, True],
    "takeup": [None, None, None, None, "one-sided", "two-sided", "weak"],
    "by": [None, None, None, "each", "differences", "both"],
    "moderators": [False, False, True],
    "comparisons": ["control"] * 3 + ["pairs", "listed", "contrasts", "factorial"],
    "control": ["first", "first", "first", "last"],
    "value": ["zero", "zero", "truth"],
    "cov_type": [None] * 5 + ["stata", "HC3"],
    # How it is tested.
    "method": ["auto"] * 12
    + ["asymptotic", "permutation", "wild", "bootstrap", "subsample"]
    + ["bonferroni", "sidak", "simes"],
    "alternative": ["two-sided"] * 4 + ["greater", "less"],
    "global_test": ["auto"] * 4 + [None, "squares"],
    "split": ["hypotheses"] * 3 + ["tests"],
    "plan": [None] * 4 + ["importance", "tiers", "logical", "graph"],
    "draws": [None] * 3 + ["no add_one", "prepivot", "invert", "declared"],
    "corrections": [None] * 4 + ["skew", "score", "spread"],
    "small_sample": [True] * 9 + [False],
}
BOUNDS = ("bonferroni", "sidak", "simes")
OUTCOMES = ["y0", "y1", "y2"]
BASE_RATES = {"binary": 0.3, "rare": 0.05}


@dataclass(frozen=True)
class Placebo:
    features: dict
    formula: str
    data: pd.DataFrame
    options: dict
    treatment: object
    truth: np.ndarray  # for each row of the result
    null_values: np.ndarray
    signs: np.ndarray  # of the alternatives; 0 if two-sided

    @property
    def true_nulls(self):
        excess = self.truth - self.null_values
        return np.isclose(excess, 0) | (self.signs * excess < 0)


def draw_features(rng, **fixed):
    """A design with these features, in which none is idle or refused by the manual."""
    while True:
        f = {name: pool[rng.integers(len(pool))] for name, pool in FEATURES.items()}
        f = _without_idle(f | fixed)
        if all(f[name] == value for name, value in fixed.items()) and _is_offered(f):
            return f


def _without_idle(f):
    two_sided = f["alternative"] == "two-sided" and f["estimand"] != "bounds"
    binary = f["outcome"] in ("binary", "rare")
    no_global_test = f["estimand"] == "bounds" or f["plan"] == "graph"
    idle = {
        "shares": f["strata"] is None,
        "allocation": f["strata"] == "pairs",
        "weights": f["weights"] == "inverse"
        and not (f["strata"] and f["shares"] == "unequal"),
        "spread": f["outcome"] != "normal" or f["estimand"] or f["takeup"],
        "interact": not (f["strata"] or f["controls"]),
        "population": not (f["interact"] and (f["strata"] or f["controls"])),
        "takeup": not _is_plain(f) or f["comparisons"] in ("contrasts", "factorial"),
        "moderators": f["by"] is None,
        "comparisons": f["arms"] == 2
        or (f["comparisons"] == "factorial" and f["arms"] != 4),
        "control": f["comparisons"] not in ("control", "pairs"),
        "value": f["effects"] is None,
        "cov_type": f["cov_type"] == "HC3" and f["clusters"],
        "global_test": (f["global_test"] == "squares" and not two_sided)
        or no_global_test,
        "split": f["global_test"] is None or no_global_test,
        "plan": f["method"] == "simes" and f["plan"] != "tiers",
        "draws": f["method"] != "permutation",
        "corrections": f["method"] == "auto"
        or (f["method"] == "permutation" and f["draws"] in ("prepivot", "invert"))
        or (f["corrections"] == "score" and not (binary and f["estimand"] is None))
        or (f["corrections"] == "spread" and not _has_matched_df(f)),
    }
    return f | {name: FEATURES[name][0] for name in idle if idle[name]}


def _has_matched_df(f):
    drawn = f["method"] not in ("asymptotic", *BOUNDS)
    return f["small_sample"] and not (drawn or f["cov_type"])


def _is_plain(f):
    return f["estimand"] is None and f["scale"] == "difference"


def _is_offered(f):
    compares_subgroups = f["by"] in ("differences", "both")
    permutes, estimand = f["method"] == "permutation", f["estimand"]
    binary = f["outcome"] in ("binary", "rare")
    weighted_arms = f["comparisons"] in ("contrasts", "factorial")
    small_strata = f["strata"] in ("pairs", "small")
    refused = [
        f["method"] in ("bootstrap", "subsample") and small_strata,
        f["takeup"] and (permutes or f["corrections"]) and compares_subgroups,
        f["takeup"]
        and f["value"] == "truth"
        and _varies_by_arm(f)
        and (permutes or f["corrections"]),
        f["takeup"] == "weak" and compares_subgroups,
        f["corrections"] == "score" and f["by"] == "differences",
        f["draws"] == "prepivot" and f["strata"] == "pairs",
        f["draws"] in ("prepivot", "declared") and f["by"] == "both",
        f["draws"] == "invert"
        and (not _is_plain(f) or f["takeup"] or compares_subgroups or f["moderators"]),
        f["draws"] == "invert" and f["interact"] and f["strata"],
        f["plan"] == "logical" and ((f["by"] and f["arms"] > 3) or f["moderators"]),
        f["plan"] == "graph" and (f["by"] or f["arms"] > 3),
        f["scale"] == "odds_ratio" and (not binary or estimand == "ratio"),
        estimand == "model" and f["outcome"] not in ("binary", "rare", "count"),
        estimand == "quantile"
        and (binary or (f["outcome"] == "count" and f["scale"] != "difference")),
        estimand == "bounds" and (f["outcome"] not in ("normal", "skewed")),
        estimand == "bounds" and (f["scale"] != "difference" or compares_subgroups),
        estimand == "bounds" and weighted_arms,
    ]
    return not any(refused)


def _varies_by_arm(f):
    return f["effects"] == "one arm" and f["arms"] > 2 and _only_versus_control(f)


def _only_versus_control(f):
    return f["comparisons"] == "control" and f["control"] == "first"


def generate(f, rng, units_an_arm):
    """`units_an_arm` is roughly the size of the smallest arm in each subgroup."""
    n_subgroups = 1 if f["by"] is None else int(rng.integers(2, 4))
    data = _assign(f, rng, units_an_arm * n_subgroups)
    data = _populate(f, rng, data, n_subgroups)
    effects = _effects(f, n_subgroups)
    _respond(f, rng, data, effects)
    truth = _truth(f, effects, data)
    signs = np.full(len(truth), {"greater": 1, "less": -1}.get(f["alternative"], 0))
    if f["estimand"] == "bounds" and f["alternative"] == "two-sided":
        truth, signs = np.repeat(truth, 2), np.tile([1, -1], len(truth))
    no_effect = 0 * truth + (f["scale"] in ("ratio", "odds_ratio"))
    null_values = truth if f["value"] == "truth" else no_effect
    controls = {"normal": "x", "skewed": "x + spend", "categorical": "x + C(kind)"}
    formula = f"{' + '.join(_terms(f))} ~ {controls.get(f['controls'], 1)}"
    options = _options(f, rng, data, null_values)
    treatment = ["a", "b"] if f["comparisons"] == "factorial" else "arm"
    data["a"], data["b"] = data.arm % 2, data.arm // 2
    return Placebo(f, formula, data, options, treatment, truth, null_values, signs)


def _terms(f):
    if f["estimand"] == "ratio":
        return [f"ratio({name}, orders)" for name in OUTCOMES]
    if f["estimand"] == "quantile":
        return [
            f"quantile({y}, {q})"
            for y, q in zip(OUTCOMES, [0.5, 0.25, 0.8], strict=True)
        ]
    return OUTCOMES


def _assign(f, rng, units_an_arm):
    """One row a unit: its stratum, its arm and that arm's share of the stratum."""
    n_arms = f["arms"]
    base = np.ones(n_arms, dtype=int)
    base[0] = 4 if f["allocation"] == "lopsided" else 1
    n_strata = {
        None: 1,
        "pairs": units_an_arm,
        "small": max(units_an_arm // int(rng.integers(2, 4)), 2),
        "large": int(rng.integers(2, 6)),
    }[f["strata"]]
    counts = np.tile(base * max(units_an_arm // n_strata, 1), (n_strata, 1))
    tilt = np.arange(n_strata) % 2
    if f["shares"] == "unequal":  # alternate strata favour an arm, and do better
        counts[:, -1] *= 1 + 2 * tilt
    arm = [rng.permutation(np.repeat(np.arange(n_arms), own)) for own in counts]
    units = pd.DataFrame({"arm": np.concatenate(arm)})
    units["stratum"] = stratum = np.repeat(np.arange(n_strata), counts.sum(axis=1))
    units["share"] = (counts / counts.sum(axis=1, keepdims=True))[stratum, units.arm]
    level = 0.5 * (tilt + rng.normal(size=n_strata)) * (n_strata > 1)
    return units.assign(level=level[stratum])


def _populate(f, rng, units, n_subgroups):
    """The rows, with all that is known before the treatment; `level` predicts y."""
    n = len(units)
    sizes = np.full(n, 3 if f["clusters"] else 1)
    if f["clusters"] == "unequal":
        sizes = rng.integers(1, 7, n)
        units["level"] += 0.3 * (sizes - 3.5)
    if f["clusters"]:
        units["level"] += 0.5 * rng.normal(size=n)
    units["w"] = 1 / units.share
    if f["weights"] == "sampling":
        units["w"] = rng.lognormal(0, 0.5, n)
        units["level"] += np.log(units.w)
    # Subgroups hold whole small strata, or cut across the others.
    small = f["strata"] in ("pairs", "small")
    units["group"] = (units.stratum // 2 if small else rng.permutation(n)) % n_subgroups
    units["side"] = units.stratum // 4 % 2 if small else rng.permutation(n) % 2
    data = units.loc[units.index.repeat(sizes)].rename_axis("unit").reset_index()
    data["x"], data["keen"] = rng.normal(size=(2, len(data)))
    data["score"] = rng.normal(size=len(data))
    data["spend"] = rng.lognormal(size=len(data))
    data["kind"] = rng.integers(3, size=len(data))
    data["level"] += 0.5 * data.x + 0.5 * data.keen * bool(f["takeup"])
    data["level"] += 0.4 * np.log(data.spend) * (f["controls"] == "skewed")
    data["level"] += 0.4 * (data.kind - 1) * (f["controls"] == "categorical")
    return data


def _effects(f, n_subgroups):
    """By outcome, subgroup and arm, as shares of a large effect."""
    effects = np.zeros((len(OUTCOMES), n_subgroups, f["arms"]))
    if f["effects"] == "one outcome":
        effects[0, :, 1:] = 1
    elif f["effects"] == "all":
        effects[..., 1:] = 1
    elif f["effects"] == "one arm":  # and in the last subgroup alone
        # Arms that both offer take-up can be compared only if it does the same in each.
        shared = f["takeup"] and not _only_versus_control(f)
        effects[:, 0 if f["moderators"] else -1 :, 1 if shared else -1 :] = 1
    large = {"normal": 4, "skewed": 5, "count": 3, "binary": 0.3, "rare": 0.1}
    if f["scale"] != "difference":  # the logarithm of a factor
        return effects * np.log(1.6 if f["outcome"] == "binary" else 2.5)
    return effects * large[f["outcome"]]


def _respond(f, rng, data, effects):
    """Add take-up and the outcomes. An effect adds to every row's expected outcome,
    or on a ratio's scale multiplies it."""
    n, arm, level = len(data), data.arm.to_numpy(), data.level.to_numpy()
    exposure = 1.0
    if f["takeup"]:
        least, most = {"one-sided": (0, 0.9), "two-sided": (0.1, 0.95)}.get(
            f["takeup"], (0.3, 0.3 + min(6 * f["arms"] / np.sqrt(n), 0.5))
        )
        chances = np.linspace(least, most, f["arms"])
        exposure = data["took"] = 1.0 * (special.ndtr(-data.keen) < chances[arm])
        if not _only_versus_control(f) or f["arms"] == 2:
            arm = np.full(n, f["arms"] - 1)
        elif least:  # so do those who take it up unasked
            effects[:] = effects[..., -1:]
    common = rng.normal(size=n)
    rate = 2 * special.ndtr((level - level.mean()) / level.std())  # about 1 on average
    data["rate"], data["orders"] = rate, rng.poisson(1 + (arm == f["arms"] - 1))
    for name, own in zip(OUTCOMES, effects, strict=True):
        noise = 0.4 * common + np.sqrt(0.84) * rng.normal(size=n)
        if f["spread"] != "equal":
            noise *= np.where(arm == f["arms"] - 1, 4, 1)
        shift = own[data.group, arm] * np.asarray(exposure)
        data[name] = 1.0 * _outcome(f, rng, level, rate, noise, shift)
        if f["estimand"] == "ratio":
            data[name] *= data.orders
        if f["estimand"] == "bounds" and not f["attrition"]:
            # The control arm loses its worst, so one bound sits on the truth.
            untreated = data[name] - shift
            data[name] = data[name].mask(
                (arm == 0) & (untreated < untreated.quantile(0.15))
            )
        if f["attrition"]:  # it depends on the baseline, and not on the arm
            data[name] = data[name].mask(rng.random(n) < 0.15 * rate)


def _outcome(f, rng, level, rate, noise, shift):
    kind, factor = f["outcome"], 1
    if f["scale"] != "difference":
        factor, shift, level = np.exp(shift), 0, level + 6
    if kind == "count" and f["estimand"] == "quantile":
        return rng.poisson(3 * rate * np.exp(0.5 * noise)) + shift
    if kind == "count":
        return rng.poisson(factor * rate * np.exp(0.5 * noise) + shift)
    if kind in BASE_RATES:
        return special.ndtr(noise) < factor * BASE_RATES[kind] * rate + shift
    if kind == "skewed" and f["scale"] != "difference":
        return factor * rate * np.exp(noise)
    return factor * (level + (np.exp(noise) if kind == "skewed" else noise)) + shift


def _contrasts(f):
    """Each comparison's weights for the arms."""
    arms, order = np.eye(f["arms"]), list(range(f["arms"]))
    if f["comparisons"] == "factorial":
        return np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [2, -2, -2, 2]]) / 2
    if f["comparisons"] == "contrasts":  # the last arm counts in one of them only
        pooled = arms[1:-1].mean(axis=0) - arms[0]
        return np.array([pooled, np.arange(f["arms"]) - (f["arms"] - 1) / 2])
    if f["comparisons"] == "listed":
        return arms[[1]] - arms[0]
    if f["control"] == "last":
        order = [order[-1], *order[:-1]]
    pairs = [(arm, order[0]) for arm in order[1:]]
    if f["comparisons"] == "pairs":
        pairs += [(b, a) for i, a in enumerate(order[1:], 2) for b in order[i:]]
    return np.array([arms[arm] - arms[base] for arm, base in pairs])


def _truth(f, effects, data):
    """In the order of the result's rows."""
    contrasts, parts = _contrasts(f), []
    moderators = {"group": effects}
    if f["moderators"]:
        moderators["side"] = effects[:, :2]
    for name, own in moderators.items():
        if f["scale"] == "odds_ratio":
            own = special.logit(np.exp(own) * _base_rates(f, data, name)[:, None])
        truth = own @ contrasts.T
        if f["takeup"]:
            truth = own[..., [np.flatnonzero(row)[-1] for row in contrasts]]
        differences = truth[:, 1:] - truth[:, :1]
        tests = {"differences": [differences], "both": [truth, differences]}
        parts += tests.get(f["by"], [truth])
    truth = np.hstack(parts + [0 * parts[0][:, :1]] * _has_slope(f)).ravel()
    ratios = {"difference": truth, "percent": 100 * np.expm1(truth)}
    return ratios.get(f["scale"], np.exp(truth))


def _base_rates(f, data, by):
    """Of each subgroup's rows that respond, in the control arm."""
    weights = (data.w if f["weights"] else 1) * (1 - 0.15 * data.rate * f["attrition"])
    sums = (
        pd.DataFrame({"events": weights * data.rate, "all": weights})
        .groupby(data[by])
        .sum()
    )
    return BASE_RATES[f["outcome"]] * (sums.events / sums["all"]).to_numpy()


def _has_slope(f):
    return f["moderators"] and _is_plain(f) and not f["takeup"]


def _reassigning(data, factorial):
    """The assignment as it was made: of whole units, within strata."""
    units = data.groupby("unit")[["stratum", "arm"]].first()
    arms, strata, rows = (
        units.arm.to_numpy(),
        units.stratum.to_numpy(),
        data.unit.to_numpy(),
    )

    def assign(rng):
        drawn = arms[np.lexsort((rng.random(len(arms)), strata))][rows]
        return {"a": drawn % 2, "b": drawn // 2} if factorial else drawn

    return assign


def _options(f, rng, data, null_values):
    options = {name: f[name] for name in ("method", "alternative", "global_test")}
    options |= {name: f[name] for name in ("split", "interact", "small_sample")}
    options |= {name: f[name] for name in ("scale", "population")}
    weights = {f"c{i}": dict(enumerate(row)) for i, row in enumerate(_contrasts(f))}
    comparisons = {"listed": [(1, 0)], "contrasts": weights}
    options["comparisons"] = comparisons.get(f["comparisons"], f["comparisons"])
    k, terms = len(null_values), _terms(f)
    model = "poisson" if f["outcome"] == "count" else "logit"
    stata = "cluster" if f["clusters"] else "HC1"
    given = {
        "strata": f["strata"] and "stratum",
        "cluster": f["clusters"] and "unit",
        "weights": f["weights"] and "w",
        "takeup": f["takeup"] and "took",
        "value": null_values,
        "model": model if f["estimand"] == "model" else None,
        "attrition": "bounds" if f["estimand"] == "bounds" else None,
        "by": f["by"] and (None if f["moderators"] else "group"),
        "moderators": ["group", "side"] + ["score"] * _has_slope(f)
        if f["moderators"]
        else None,
        "corrections": f["corrections"] and [f["corrections"]],
        "graph": (
            np.arange(k, 0, -1) / (k * (k + 1) / 2),
            np.roll(np.eye(k), 1, axis=1),
        )
        if f["plan"] == "graph"
        else None,
        "invert": f["draws"] == "invert" or None,
        "resamples": _reassigning(data, f["comparisons"] == "factorial")
        if f["draws"] == "declared"
        else None,
        "subgroups": f["by"],
        "control": f["arms"] - 1 if f["control"] == "last" else None,
        "cov_type": stata if f["cov_type"] == "stata" else f["cov_type"],
        "importance": {terms[1]: 3} if f["plan"] == "importance" else None,
        "tiers": [terms[:1], terms[1:]] if f["plan"] == "tiers" else None,
        "logical": f["plan"] == "logical" or None,
        "add_one": False if f["draws"] == "no add_one" else None,
        "prepivot": 39 if f["draws"] == "prepivot" else None,
    }
    seed = int(rng.integers(2**32))
    if f["method"] not in ("asymptotic", *BOUNDS):
        given["rng"] = seed
    return options | {name: value for name, value in given.items() if value is not None}
