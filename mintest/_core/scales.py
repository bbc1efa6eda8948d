"""Ratios are worked out as logarithms, and shown as ratios or percents."""

from collections.abc import Sequence

import numpy as np

from mintest._core.arrays import Floats
from mintest._core.facts import Scale


def to_working(values: Floats, scales: Sequence[Scale]) -> Floats:
    logs, origins, units = _conversions(scales)
    with np.errstate(divide="ignore"):
        return np.where(logs, np.log(np.maximum((values - origins) / units, 0)), values)


def to_shown(values: Floats, scales: Sequence[Scale]) -> Floats:
    logs, origins, units = _conversions(scales)
    with np.errstate(over="ignore"):
        return np.where(logs, origins + units * np.exp(values), values)


def slopes(working: Floats, scales: Sequence[Scale]) -> Floats:
    """Of `to_shown`, for the delta method."""
    logs, _, units = _conversions(scales)
    return np.where(logs, units * np.exp(working * logs), 1)


def _conversions(scales: Sequence[Scale]) -> Floats:
    """Whether each is a logarithm, where a ratio of 0 is shown, and the unit."""
    known = {"outcome": (0, 0, 1), "ratio": (1, 0, 1), "percent": (1, -100, 100)}
    return np.array([known[scale.unit] for scale in scales], float).reshape(-1, 3).T
