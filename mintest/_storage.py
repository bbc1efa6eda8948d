"""What a pickled result holds: plain values under a format number.

Class and module names stay out of the pickle, so the code may be rearranged freely.
A change to the fields of a stored class needs a migration, which makes a new format.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from mintest._adjust.stepdown import Adjusted
from mintest._core.drawn import Drawn
from mintest._core.experiment import Experiment
from mintest._core.family import Family, WaldReference
from mintest._core.first_stages import FirstStages
from mintest._core.labels import Label
from mintest._core.moments import Hotelling
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.plan import Plan
from mintest._null.simulated import JointDraws, SimulatedLaw
from mintest._procedure import Record

# The names under which a pickle holds the parts of a result.
_KINDS = {
    "record": Record,
    "family": Family,
    "label": Label,
    "wald": WaldReference,
    "hotelling": Hotelling,
    "experiment": Experiment,
    "first_stages": FirstStages,
    "plan": Plan,
    "asymptotic": AsymptoticLaw,
    "simulated": SimulatedLaw,
    "joint": JointDraws,
    "adjusted": Adjusted,
    "drawn": Drawn,
}
_NAMES = {cls: name for name, cls in _KINDS.items()}


def _unrecorded(*names: str) -> Callable[[dict[str, Any]], dict[str, Any]]:
    return lambda stored: stored | dict.fromkeys(names)


def _with_named_bound(stored: dict[str, Any]) -> dict[str, Any]:
    bound = "bonferroni" if stored.pop("bonferroni") else None
    return stored | {"bound": bound}


def _with_global_pvalues(stored: dict[str, Any]) -> dict[str, Any]:
    overall, smallest = stored["global_first_step"], float(stored["first_step"].min())
    combined = smallest if overall is None else min(smallest, overall)
    return stored | {"minp_pvalue": float(stored["minp"].min()), "combined": combined}


# For each kind that changed: its fields in one format -> its fields in the next.
_Migration = Mapping[str, Callable[[dict[str, Any]], dict[str, Any]]]
# The first leads from format 1 to format 2, and so on.
MIGRATIONS: list[_Migration] = [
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
]


def store(record: Record) -> dict[str, Any]:
    return {"format": len(MIGRATIONS) + 1, "record": _pack(record)}


def restore(state: Mapping[str, Any]) -> Record:
    if state["format"] > len(MIGRATIONS) + 1:
        raise ValueError(
            f"This result was stored in format {state['format']}, by a newer mintest; "
            f"this one reads up to format {len(MIGRATIONS) + 1}. Upgrade mintest."
        )
    return _unpack(state["record"], MIGRATIONS[state["format"] - 1 :])


def _pack(value: Any) -> Any:
    if type(value) in _NAMES:
        packed = {f.name: _pack(getattr(value, f.name)) for f in fields(value)}
        return {"kind": _NAMES[type(value)], **packed}
    if isinstance(value, np.ndarray):
        # NumPy's own pickles do not open under an older NumPy.
        content = (value.dtype.str, value.shape, value.tobytes())
        return {"kind": "array", "content": content}
    if type(value) is tuple:
        return tuple(map(_pack, value))
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def _unpack(value: Any, migrations: list[_Migration]) -> Any:
    if type(value) is tuple:
        return tuple(_unpack(item, migrations) for item in value)
    if not isinstance(value, dict):
        return value
    if (kind := value["kind"]) == "array":
        dtype, shape, content = value["content"]
        return np.frombuffer(content, dtype).reshape(shape)
    named = {n: _unpack(item, migrations) for n, item in value.items() if n != "kind"}
    for migration in migrations:
        named = migration.get(kind, dict)(named)
    return _KINDS[kind](**named)
