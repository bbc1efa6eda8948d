"""From each stored format to the next. A part is a dict, with its `kind`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mintest._core.algebra import rank
from mintest._estimands.crossing import describe_crossing
from mintest._estimands.subgroups import DIFFERENCE
from mintest._estimands.takeup import describe_takeup

Stored = dict[str, Any]
# For each kind that changed: its fields in one format -> its fields in the next.
Migration = Mapping[str, Callable[[Stored], Stored]]

_COV_TYPE = re.compile(
    r"(two-way )?(.*?)(?:, ([\d,]+) clusters)?(?:, (delta method|pooled over \w+))?"
)


def _unrecorded(*names: str) -> Callable[[Stored], Stored]:
    return lambda stored: stored | dict.fromkeys(names)


def _with_named_bound(stored: Stored) -> Stored:
    bound = "bonferroni" if stored.pop("bonferroni") else None
    return stored | {"bound": bound}


def _with_global_pvalues(stored: Stored) -> Stored:
    overall, smallest = stored["global_first_step"], float(stored["first_step"].min())
    combined = smallest if overall is None else min(smallest, overall)
    return stored | {"minp_pvalue": float(stored["minp"].min()), "combined": combined}


def _without(*names: str) -> Callable[[Stored], Stored]:
    return lambda stored: {n: item for n, item in stored.items() if n not in names}


def _with_tiers_and_pivot(record: Stored) -> Stored:
    family, plan, drawn = record["family"], record["plan"], record["drawn"]
    numbers = np.array(plan["tiers"] or [0] * len(family["labels"]))
    tested = [(record["law"], record["adjusted"]), *record["later"]]
    tiers = tuple(
        {"kind": "tier", "members": numbers == n, "law": law, "adjusted": adjusted}
        for n, (law, adjusted) in enumerate(tested)
    )
    keywords, global_df = {"method": record["method"]}, None
    if plan["global_test"] == "wald" and record["law"].get("first_stages"):
        global_df = int(record["law"]["global_df"])
    elif plan["global_test"] == "wald":
        global_df = rank((family["first_tier"] or family)["cov"])
    if drawn and record["law"]["skews"] is not None:
        keywords["corrections"] = ("skew",)
    if drawn and drawn["seed"] is not None:
        keywords |= {"n_resamples": drawn["n_draws"], "rng": drawn["seed"]}
    return _without("law", "adjusted", "later")(record) | {
        "tiers": tiers,
        "pivot": _pivot(family, [law for law, _ in tested], numbers),
        "global_df": global_df,
        "method_options": tuple(keywords.items()),
    }


def _pivot(family: Stored, laws: list[Stored], tiers: Any) -> Stored:
    """Each tier's law held its own part of it."""
    back = np.argsort(np.argsort(tiers, kind="stable"))

    def gathered(parts: list[Stored], name: str) -> Stored:
        return {name: np.concatenate([part[name] for part in parts])[back]}

    errors = np.sqrt(np.diag(family["cov"]))
    pivot = {"kind": "student", "estimates": family["estimates"], "std_err": errors}
    if laws[0]["kind"] == "asymptotic":
        return pivot
    if laws[0]["first_stages"]:
        stages = [law["first_stages"] for law in laws]
        pivot = {"kind": "anderson_rubin", "t": pivot}
        pivot |= gathered(stages, "noise") | gathered(stages, "endogeneity")
    pivot = {"kind": "rescaled", "inner": pivot, **gathered(laws, "error_ratio")}
    if laws[0]["skews"] is None:
        return pivot
    return {"kind": "hall", "inner": pivot, **gathered(laws, "skews")}


def _with_records(family: Stored) -> Stored:
    kinds = []
    for words in family["covariance"].split("; "):
        found = _COV_TYPE.fullmatch(words)
        assert found is not None
        two_way, name, count, via = found.groups()
        n_clusters = count and int(count.replace(",", ""))
        fields = {"n_clusters": n_clusters, "two_way": bool(two_way), "via": via}
        kinds.append({"kind": "cov_type", "name": name, **fields})
    differences = any(label["subgroups"] for label in family["labels"])
    return _without("covariance", "first_tier", "levels")(family) | {
        "index_names": family["levels"],
        "cov_types": tuple(kinds),
        "experiment": family["experiment"]
        and _described(family["experiment"], differences),
    }


def _described(old: Stored, differences: bool) -> Stored:
    statements, names = [], ("first_stage", "first_stage_f")
    if old["takeup"] is not None:
        statements += describe_takeup(old["takeup"])
    if old["interact"]:
        plain = any("plain fixed effects" in remark for remark in old["remarks"])
        crossed = bool(old["strata"]) and not plain
        statements += describe_crossing(any(old["controls"]), crossed)
    fields = [vars(statement) for statement in statements + [DIFFERENCE] * differences]
    fields += [{"place": "remark", "text": remark} for remark in old["remarks"]]
    return _without("interact", "takeup", "remarks", *names)(old) | {
        "statements": tuple({"kind": "statement", **own} for own in fields),
        "columns": tuple((name, old[name]) for name in names if old[name] is not None),
    }


def _with_no_wald(wald: Stored) -> Stored:
    return wald | {
        name: {"kind": "no_wald", "cause": "unrecorded", "details": (wald[name],)}
        for name in ("missing", "weak")
        if wald[name]
    }


# The first leads from format 1 to format 2, and so on.
MIGRATIONS: list[Migration] = [
    {
        "record": _unrecorded("reason"),
        "family": _unrecorded("common_cov"),
        "experiment": _unrecorded("controls", "strata", "cluster", "weights"),
        "simulated": _unrecorded("skews"),
    },
    {
        "record": lambda stored: stored | {"later": ()},
        "family": _unrecorded("first_tier"),
        "plan": lambda old: (
            _unrecorded("importance", "tiers")(old) | {"logical": False}
        ),
        "asymptotic": _with_named_bound,
        "simulated": _unrecorded("negative", "first_stages"),
        "adjusted": _with_global_pvalues,
        "label": _unrecorded("subgroups"),
        "experiment": lambda stored: (
            _unrecorded("arm_means", "arm_sds", "binary")(stored)
            | dict.fromkeys(["takeup", "first_stage", "first_stage_f"])
            | {"interact": False, "remarks": ()}
        ),
    },
    {
        "record": _with_tiers_and_pivot,
        "family": _with_records,
        "wald": _with_no_wald,
        "simulated": _without("error_ratio", "skews", "first_stages"),
    },
]
