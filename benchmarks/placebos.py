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
    # What is estimated.
    "interact": [False, True],
    "takeup": [None, None, None, None, "one-sided", "two-sided", "weak"],
    "by": [None, None, None, "each", "differences", "both"],
    "comparisons": ["control", "control", "pairs"],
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
    "plan": [None] * 4 + ["importance", "tiers", "logical"],
    "draws": [None] * 4 + ["no add_one", "prepivot"],
    "small_sample": [True] * 9 + [False],
}
BOUNDS = ("bonferroni", "sidak", "simes")
OUTCOMES = ["y0", "y1", "y2"]


@dataclass(frozen=True)
class Placebo:
    features: dict
    formula: str
    data: pd.DataFrame
    options: dict
    truth: np.ndarray  # for each row of the result
    null_values: np.ndarray

    @property
    def true_nulls(self):
        sign = {"greater": 1, "less": -1}.get(self.features["alternative"])
        excess = self.truth - self.null_values
        return np.isclose(excess, 0) | (sign is not None and sign * excess < 0)


def draw_features(rng, **fixed):
    """A design with these features, in which none is idle or refused by the manual."""
    while True:
        f = {name: pool[rng.integers(len(pool))] for name, pool in FEATURES.items()}
        f = _without_idle(f | fixed)
        if all(f[name] == value for name, value in fixed.items()) and _is_offered(f):
            return f


def _without_idle(f):
    two_sided = f["alternative"] == "two-sided"
    idle = {
        "shares": f["strata"] is None,
        "allocation": f["strata"] == "pairs",
        "weights": f["weights"] == "inverse"
        and not (f["strata"] and f["shares"] == "unequal"),
        "interact": not (f["strata"] or f["controls"]),
        "comparisons": f["arms"] == 2,
        "value": f["effects"] is None,
        "cov_type": f["cov_type"] == "HC3" and f["clusters"],
        "global_test": f["global_test"] == "squares" and not two_sided,
        "split": f["global_test"] is None,
        "plan": f["method"] == "simes" and f["plan"] != "tiers",
        "draws": f["method"] != "permutation",
    }
    return f | {name: FEATURES[name][0] for name in idle if idle[name]}


def _is_offered(f):
    compares_subgroups = f["by"] in ("differences", "both")
    permutes = f["method"] == "permutation"
    refused = [
        f["method"] in ("bootstrap", "subsample") and f["strata"] in ("pairs", "small"),
        f["takeup"] and permutes and compares_subgroups,
        f["takeup"] and permutes and f["value"] == "truth" and _varies_by_arm(f),
        f["takeup"] == "weak" and compares_subgroups,
        f["draws"] == "prepivot" and (f["by"] == "both" or f["strata"] == "pairs"),
        f["plan"] == "logical" and f["by"] and f["arms"] > 3,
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
    truth = _truth(f, effects)
    null_values = truth if f["value"] == "truth" else 0 * truth
    controls = {"normal": "x", "skewed": "x + spend", "categorical": "x + C(kind)"}
    formula = f"{' + '.join(OUTCOMES)} ~ {controls.get(f['controls'], 1)}"
    options = _options(f, rng, null_values)
    return Placebo(f, formula, data, options, truth, null_values)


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
    data = units.loc[units.index.repeat(sizes)].rename_axis("unit").reset_index()
    data["x"], data["keen"] = rng.normal(size=(2, len(data)))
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
        effects[:, -1, 1 if shared else -1 :] = 1
    large = {"normal": 4, "skewed": 5, "count": 3, "binary": 0.3, "rare": 0.1}
    return effects * large[f["outcome"]]


def _respond(f, rng, data, effects):
    """Add take-up and the outcomes. An effect adds to every row's expected outcome."""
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
    for name, own in zip(OUTCOMES, effects, strict=True):
        noise = 0.4 * common + np.sqrt(0.84) * rng.normal(size=n)
        shift = own[data.group, arm] * np.asarray(exposure)
        data[name] = 1.0 * _outcome(f["outcome"], rng, level, rate, noise, shift)
        if f["attrition"]:  # it depends on the baseline, and not on the arm
            data[name] = data[name].mask(rng.random(n) < 0.15 * rate)


def _outcome(kind, rng, level, rate, noise, shift):
    if kind == "count":
        return rng.poisson(rate * np.exp(0.5 * noise) + shift)
    if kind in ("binary", "rare"):
        return special.ndtr(noise) < (0.3 if kind == "binary" else 0.05) * rate + shift
    return level + (np.exp(noise) if kind == "skewed" else noise) + shift


def _truth(f, effects):
    """In the order of the result's rows."""
    order = list(range(f["arms"]))
    if f["control"] == "last":
        order = [order[-1], *order[:-1]]
    pairs = [(arm, order[0]) for arm in order[1:]]
    if f["comparisons"] == "pairs":
        pairs += [(b, a) for i, a in enumerate(order[1:], 2) for b in order[i:]]
    arm, base = np.array(pairs).T
    truth = effects[..., arm] - effects[..., base]
    if f["takeup"]:
        truth = effects[..., np.maximum(arm, base)]
    differences = truth[:, 1:] - truth[:, :1]
    parts = {"differences": [differences], "both": [truth, differences]}
    return np.hstack(parts.get(f["by"], [truth])).ravel()


def _options(f, rng, null_values):
    options = {name: f[name] for name in ("method", "alternative", "global_test")}
    options |= {name: f[name] for name in ("split", "interact", "small_sample")}
    options |= {"comparisons": f["comparisons"], "value": null_values}
    stata = "cluster" if f["clusters"] else "HC1"
    given = {
        "strata": f["strata"] and "stratum",
        "cluster": f["clusters"] and "unit",
        "weights": f["weights"] and "w",
        "takeup": f["takeup"] and "took",
        "by": f["by"] and "group",
        "subgroups": f["by"],
        "control": f["arms"] - 1 if f["control"] == "last" else None,
        "cov_type": stata if f["cov_type"] == "stata" else f["cov_type"],
        "importance": {"y1": 3} if f["plan"] == "importance" else None,
        "tiers": [OUTCOMES[:1], OUTCOMES[1:]] if f["plan"] == "tiers" else None,
        "logical": f["plan"] == "logical" or None,
        "add_one": False if f["draws"] == "no add_one" else None,
        "prepivot": 39 if f["draws"] == "prepivot" else None,
    }
    seed = int(rng.integers(2**32))
    if f["method"] not in ("asymptotic", *BOUNDS):
        given["rng"] = seed
    return options | {name: value for name, value in given.items() if value is not None}
