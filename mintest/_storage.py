"""What a pickled result holds: plain values under a format number.

Class and module names stay out of the pickle, so the code may be rearranged freely.
A change to the fields of a stored class needs a new format and a migration here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

FORMAT = 1


def pack(value: Any, kinds: Mapping[str, type]) -> Any:
    if is_dataclass(value) and type(value) in kinds.values():
        kind = next(name for name, cls in kinds.items() if cls is type(value))
        packed = {f.name: pack(getattr(value, f.name), kinds) for f in fields(value)}
        return {"kind": kind, **packed}
    if isinstance(value, np.ndarray):
        # NumPy's own pickles do not open under an older NumPy.
        content = (value.dtype.str, value.shape, value.tobytes())
        return {"kind": "array", "content": content}
    if type(value) is tuple:
        return tuple(pack(item, kinds) for item in value)
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def unpack(value: Any, kinds: Mapping[str, type]) -> Any:
    if type(value) is tuple:
        return tuple(unpack(item, kinds) for item in value)
    if not isinstance(value, dict):
        return value
    if value["kind"] == "array":
        dtype, shape, content = value["content"]
        return np.frombuffer(content, dtype).reshape(shape)
    named = {
        name: unpack(item, kinds) for name, item in value.items() if name != "kind"
    }
    return kinds[value["kind"]](**named)


def check_format(number: int) -> None:
    if number > FORMAT:
        raise ValueError(
            f"This result was stored in format {number}, by a newer mintest; this one "
            f"reads up to format {FORMAT}. Upgrade mintest."
        )
