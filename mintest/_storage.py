"""What a pickled result holds: plain values under a format number.

Class and module names stay out of the pickle, so the code may be rearranged freely.
A change to the fields of a stored class needs a migration in `_migrations`.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from mintest._adjust.stepdown import Adjusted, Tier
from mintest._core.drawn import Drawn
from mintest._core.experiment import Experiment, Statement
from mintest._core.facts import CovType, FitDesign, NoWald, Scale
from mintest._core.family import Family, WaldReference
from mintest._core.labels import Label
from mintest._core.moments import Hotelling
from mintest._migrations import MIGRATIONS, Migration
from mintest._null.asymptotic.integrated import AsymptoticLaw
from mintest._null.graph import Graph
from mintest._null.inversion import Inversion
from mintest._null.plan import Plan
from mintest._null.simulated import JointDraws, SimulatedLaw
from mintest._pivots.pivot import Pivot
from mintest._procedure import Record

# The names under which a pickle holds the parts of a result.
_KINDS: dict[str, type] = {
    "record": Record,
    "family": Family,
    "label": Label,
    "cov_type": CovType,
    "fit_design": FitDesign,
    "scale": Scale,
    "wald": WaldReference,
    "no_wald": NoWald,
    "hotelling": Hotelling,
    "experiment": Experiment,
    "statement": Statement,
    "plan": Plan,
    "graph": Graph,
    "tier": Tier,
    "asymptotic": AsymptoticLaw,
    "simulated": SimulatedLaw,
    "joint": JointDraws,
    "inversion": Inversion,
    "adjusted": Adjusted,
    "drawn": Drawn,
    **{pivot.stored_as: pivot for pivot in Pivot.__subclasses__()},
}
_NAMES = {cls: name for name, cls in _KINDS.items()}


def store(record: Record) -> dict[str, Any]:
    return {"format": len(MIGRATIONS) + 1, "record": _pack(record)}


def restore(state: Mapping[str, Any]) -> Record:
    if state["format"] > len(MIGRATIONS) + 1:
        raise ValueError(
            f"This result was stored in format {state['format']}, by a newer mintest; "
            f"this one reads up to format {len(MIGRATIONS) + 1}. Upgrade mintest."
        )
    tree = _with_arrays(state["record"])
    for migration in MIGRATIONS[state["format"] - 1 :]:
        tree = _migrated(tree, migration)
    return _built(tree)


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


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict) and value["kind"] == "array":
        dtype, shape, content = value["content"]
        return np.frombuffer(content, dtype).reshape(shape)
    return _each(value, _with_arrays)


def _migrated(value: Any, migration: Migration) -> Any:
    """From the top down, so that a part can take over what its own parts held."""
    if isinstance(value, dict):
        value = migration.get(value["kind"], dict)(value)
    return _each(value, lambda item: _migrated(item, migration))


def _built(value: Any) -> Any:
    value = _each(value, _built)
    return _KINDS[value.pop("kind")](**value) if isinstance(value, dict) else value


def _each(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {name: change(item) for name, item in value.items()}
    return tuple(map(change, value)) if type(value) is tuple else value
