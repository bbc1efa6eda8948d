"""Error rates of the default for ratios, models, quantiles, bounds and contrasts.

    python benchmarks/estimands.py [--replications 1000] [--only quantile]
    python benchmarks/estimands.py --speed

Each design has two outcomes, and is tested at its true values. `--speed` times a
permutation of each estimand against one of the plain difference.
"""

import argparse
import time
import warnings
import zlib
from dataclasses import dataclass, field

import joblib
import numpy as np
import pandas as pd
from harness import print_header, print_row
from scipy import special, stats

import mintest

ALPHA, N_DRAWS = 0.05, 399
ABOUT_ERROR_RATE = "may be too small"


@dataclass(frozen=True)
class Design:
    name: str
    sizes: tuple[int, ...]  # the units of each arm, the control's first
    outcome: object  # (rng, data) -> one outcome
    truth: object  # for one outcome's rows
    term: str = "{}"
    controls: str = "1"
    options: dict = field(default_factory=dict)
    cluster_size: int = 1

    def make(self, rng):
        arms = rng.permutation(np.repeat(np.arange(len(self.sizes)), self.sizes))
        unit = np.repeat(np.arange(len(arms)), self.cluster_size)
        data = pd.DataFrame({"unit": unit, "arm": arms[unit]})
        for name in ("x", "x2", "x3", "x4", "x5", "x6"):
            data[name] = rng.normal(size=len(data))
        data["sex"], data["region"] = (rng.integers(n, size=len(data)) for n in (2, 3))
        data["orders"] = rng.poisson(1 + data.arm)
        data["a"], data["b"] = data.arm % 2, data.arm // 2
        return data.assign(y0=self.outcome(rng, data), y1=self.outcome(rng, data))


def noise(rng, data):
    """Standard normal, with a fifth of its variance from the control, and a fifth from
    the unit."""
    of_units = rng.normal(size=data.unit.max() + 1)[data.unit]
    return (data.x + of_units + np.sqrt(3) * rng.normal(size=len(data))) / np.sqrt(5)


def events(*risks):
    return lambda rng, d: 1 * (special.ndtr(noise(rng, d)) < np.take(risks, d.arm))


def revenue(factor):
    def draw(rng, d):
        buys = rng.random(len(d)) < 0.3
        return buys * np.exp(noise(rng, d)) * factor**d.arm

    return draw


def counts(rng, d):
    return rng.poisson(np.exp(0.7 * noise(rng, d)) * 1.5**d.arm)


def takings(rng, d):
    """Each order is worth the same in both arms."""
    return rng.gamma(2 * d.orders + 1e-9) * (d.orders > 0) * np.exp(0.3 * noise(rng, d))


def normal(*means, spread=1):
    return lambda rng, d: noise(rng, d) * spread**d.arm + np.take(means, d.arm)


def leaving(worst, at_random=0.2):
    """The control arm loses its worst too, so that the upper bound is the truth."""

    def draw(rng, d):
        y = noise(rng, d)
        gone = (d.arm == 0) & (special.ndtr(y) < worst)
        return (y + d.arm).mask(gone | (rng.random(len(d)) < at_random))

    return draw


RATIO, PERCENT, ODDS = ({"scale": name} for name in ("ratio", "percent", "odds_ratio"))
LOGIT, BOUNDS, CLUSTERS = (
    {"model": "logit"},
    {"attrition": "bounds"},
    {"cluster": "unit"},
)
SIX, MEDIAN = "x + x2 + x3 + x4 + x5 + x6", "quantile({}, 0.5)"
POOLED = {"comparisons": {"any": {1: 0.5, 2: 0.5, 0: -1}}}
DESIGNS = [
    Design(
        "risk ratio of 1 at 5%, 60 of 240",
        (180, 60),
        events(0.05, 0.05),
        1,
        options=RATIO,
    ),
    Design(
        "risk ratio of 0.5 at 10%, 80 of 160",
        (80, 80),
        events(0.1, 0.05),
        0.5,
        options=RATIO,
    ),
    Design(
        "risk ratio of 0.5 at 60%, logit, 100 of 300",
        (200, 100),
        events(0.6, 0.3),
        0.5,
        controls="x",
        options=RATIO | LOGIT,
    ),
    Design(
        "odds ratio of 2.25 at 10%, logit, 75 of 150",
        (75, 75),
        events(0.1, 0.2),
        2.25,
        controls="x",
        options=ODDS | LOGIT,
    ),
    Design(
        "odds ratio of 1 at 30%, 12 of 30 clusters",
        (18, 12),
        events(0.3, 0.3),
        1,
        options=ODDS | CLUSTERS,
        cluster_size=10,
    ),
    Design(
        "logit, 6 controls, 30 of 60",
        (30, 30),
        events(0.5, 0.5),
        0,
        controls=SIX,
        options=LOGIT,
    ),
    Design(
        "logit, 6 controls, 20 points, 60 of 120",
        (60, 60),
        events(0.4, 0.6),
        0.2,
        controls=SIX,
        options=LOGIT,
    ),
    Design(
        "Poisson, rate ratio of 1.5, 50 of 150",
        (100, 50),
        counts,
        1.5,
        controls="x + x2",
        options=RATIO | {"model": "poisson"},
    ),
    Design(
        "revenue, no lift, 100 of 1,000", (900, 100), revenue(1), 0, options=PERCENT
    ),
    Design(
        "revenue, lift of 50%, 100 of 1,000",
        (900, 100),
        revenue(1.5),
        50,
        options=PERCENT,
    ),
    Design(
        "revenue, lift of 50%, 200 of 400",
        (200, 200),
        revenue(1.5),
        50,
        controls="x",
        options=PERCENT,
    ),
    Design(
        "revenue per order, orders doubled, 100 of 300",
        (200, 100),
        takings,
        0,
        "ratio({}, orders)",
    ),
    Design(
        "the same in percent, 15 of 40 clusters",
        (25, 15),
        takings,
        0,
        "ratio({}, orders)",
        "x",
        PERCENT | CLUSTERS,
        8,
    ),
    Design(
        "median, treated spread x3, 40 of 160",
        (120, 40),
        normal(0, 0, spread=3),
        0,
        MEDIAN,
    ),
    Design(
        "ninth decile, 2 controls, 100 of 200",
        (100, 100),
        normal(0, 1),
        1,
        "quantile({}, 0.9)",
        "x + x2",
    ),
    Design(
        "median of rounded values, 100 of 200",
        (100, 100),
        lambda rng, d: np.floor(3 * noise(rng, d) + 0.05) + d.arm,
        1,
        MEDIAN,
    ),
    Design(
        "median, 15 of 30 clusters",
        (15, 15),
        normal(0, 1),
        1,
        MEDIAN,
        "x",
        CLUSTERS,
        10,
    ),
    Design(
        "bounds, one on the truth, 100 of 200",
        (100, 100),
        leaving(0.2),
        1,
        options=BOUNDS,
    ),
    Design(
        "bounds, nearly equal response, 100 of 200",
        (100, 100),
        leaving(0.02),
        1,
        controls="x",
        options=BOUNDS,
    ),
    Design(
        "bounds, one on the truth, 20 of 40 clusters",
        (20, 20),
        leaving(0.2),
        1,
        options=BOUNDS | CLUSTERS,
        cluster_size=10,
    ),
    Design(
        "two arms pooled, effects of 3 and -3, permuted",
        (20, 15, 15),
        normal(0, 3, -3),
        0,
        options=POOLED | {"method": "permutation"},
    ),
    Design(
        "factorial, one effect of 4, permuted",
        (12,) * 4,
        normal(0, 4, 0, 4),
        [4, 0, 0],
        options={"comparisons": "factorial", "method": "permutation"},
    ),
    Design(
        "three moderators, a common effect, 100 of 200",
        (100, 100),
        normal(0, 1),
        0,
        options={"moderators": ["sex", "region", "x2"], "subgroups": "differences"},
    ),
    Design(
        "two moderators' subgroups, 100 of 200",
        (100, 100),
        normal(0, 0),
        0,
        controls="x",
        options={"moderators": ["sex", "region"]},
    ),
]


def errors(design, replication):
    data = design.make(
        np.random.default_rng([zlib.crc32(design.name.encode()), replication])
    )
    formula = (
        " + ".join(map(design.term.format, ["y0", "y1"])) + f" ~ {design.controls}"
    )
    treatment = (
        ["a", "b"] if design.options.get("comparisons") == "factorial" else "arm"
    )
    truth = design.truth if np.isscalar(design.truth) else np.tile(design.truth, 2)
    options = design.options | {
        "value": truth,
        "n_resamples": N_DRAWS,
        "rng": replication,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = mintest.treatment_effects(formula, data, treatment, **options)
        except ValueError:
            return [np.nan] * 6
    ends = result.conf_int(adjust=None), result.conf_int()
    pointwise, simultaneous = ((e.lower > truth) | (e.upper < truth) for e in ends)
    errors = result.summary_frame().std_err * 2 * stats.norm.isf(ALPHA / 2)
    widths = ((ends[0].upper - ends[0].lower) / errors).dropna()
    return [
        result.pvalue <= ALPHA,
        # For a pair of bounds, the one that is nearer the truth.
        pointwise.mean() if "attrition" not in options else pointwise.iloc[1::2].mean(),
        simultaneous.any(),
        np.median(widths) if len(widths) else np.nan,
        any(ABOUT_ERROR_RATE in str(warning.message) for warning in caught),
        result.method == "permutation",
    ]


def simulate(design, replications):
    return np.array([errors(design, n) for n in range(replications)], dtype=float)


def error_rates(arguments):
    designs = [design for design in DESIGNS if arguments.only in design.name]
    runs = joblib.Parallel(arguments.jobs, return_as="generator")(
        joblib.delayed(simulate)(design, arguments.replications) for design in designs
    )
    print_header(
        "Design",
        "Size",
        "Pointwise",
        "Simultaneous",
        "Width",
        "Warned",
        "Permuted",
        "Refused",
    )
    for design, rows in zip(designs, runs, strict=True):
        size, pointwise, simultaneous, _, warned, permuted = 100 * np.nanmean(
            rows, axis=0
        )
        width = np.nanmedian(rows[:, 3])
        print_row(
            design.name,
            *(f"{rate:.1f}" for rate in (size, pointwise, simultaneous)),
            f"{width:.2f}" if np.isfinite(width) else "",
            *(
                f"{share:.0f}"
                for share in (warned, permuted, 100 * np.isnan(rows[:, 0]).mean())
            ),
        )


def speed():
    rng = np.random.default_rng(0)
    data = Design("", (2500, 2500), revenue(1), 0).make(rng)
    data = data.assign(e0=1 * (data.y0 > 0), e1=1 * (data.y1 > 0))
    data = data.assign(m0=data.y0.mask(data.x3 > 1), m1=data.y1.mask(data.x3 > 1))
    calls = {
        "difference": ("y0 + y1", {}),
        "percent": ("y0 + y1", PERCENT),
        "logit, risk ratio": ("e0 + e1", RATIO | LOGIT),
        "ratio of means": ("ratio(y0, orders) + ratio(y1, orders)", {}),
        "quantile": ("quantile(y0, 0.9) + quantile(y1, 0.9)", {}),
        "bounds": ("m0 + m1", BOUNDS),
    }
    times = {name: [] for name in calls}
    warnings.simplefilter("ignore")
    for _ in range(3):
        for name, (left, options) in calls.items():
            start = time.process_time()
            mintest.treatment_effects(
                f"{left} ~ x + x2", data, "arm", method="permutation", rng=0, **options
            )
            times[name].append(time.process_time() - start)
    print_header(
        "Permutation of two outcomes, 5,000 rows", "Time, over the difference's"
    )
    for name in list(calls)[1:]:
        print_row(name, f"{min(times[name]) / min(times['difference']):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--only", default="", help="a part of the designs' names")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    speed() if arguments.speed else error_rates(arguments)
