"""How often the default's intervals miss and its margins err, and what that costs.

    python benchmarks/intervals.py [tables shares population inversion]

Two-by-two tables are enumerated, so their rates are exact.
"""

import argparse
import time
import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from designs import assign
from harness import experiment, print_header, print_row
from scipy import special, stats

import mintest
from mintest._pivots.score import Score, cumulants

# Treated and control rows, and each arm's risk. High risks mirror the low ones.
SIZES = [(n, n) for n in (20, 30, 50, 100, 300)]
SIZES += [(20, 60), (50, 100), (20, 200), (40, 400), (100, 300), (100, 1000)]
RISKS = [0.005, 0.01, 0.02, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5]
NEGLIGIBLE = 1e-9  # the chance of a table that is left out


def two_by_two(events, sizes):
    y = np.concatenate([np.arange(n) < x for x, n in zip(events, sizes, strict=True)])
    return pd.DataFrame({"y": 1 * y, "arm": np.repeat([1, 0], sizes)})


def default_call(events, sizes, **options):
    data = two_by_two(events, sizes)
    return mintest.treatment_effects("y ~ 1", data, "arm", n_resamples=999, **options)


def default_ends(events, sizes, tail):
    """The default's intervals for many tables, and whether their events are few."""
    n = np.array(sizes)
    shares, estimates = events / n, events / n @ [1, -1]
    df = (1 / n).sum() ** 2 / (1 / n**2 / (n - 1)).sum()  # Bell and McCaffrey's
    cut = np.full(len(events), stats.t.isf(tail, df))
    binomial = shares * (1 - shares) / n
    robust = binomial * n / (n - 1)
    pooled = robust.sum(axis=1) / binomial.sum(axis=1)
    effects = np.fmax(np.fmax(robust / binomial, pooled[:, None]), 1)
    variance, third = cumulants(shares, n / effects)
    few = np.minimum(events, n - events).min(axis=1) < 20
    few |= np.abs(third) > 0.05 * variance**1.5
    score, error = Score(estimates, shares, n / effects), robust.sum(axis=1) ** 0.5
    ends = [np.where(few, score.value(c), estimates - c * error) for c in (cut, -cut)]
    return np.array(ends), few


class MiettinenNurminen(Score):
    def statistic(self, values):
        variance, n = cumulants(self._most_likely(values), self.sizes)[0], self.sizes
        return (self.estimates - values) / np.sqrt(variance / (1 - 1 / n.sum(axis=1)))


def permutation_pvalue(events, sizes):
    """Exact, for the robust t statistic."""
    total, n = events.sum(), np.array(sizes)
    treated = np.arange(max(total - n[1], 0), min(total, n[0]) + 1)
    shares = np.column_stack([treated, total - treated]) / n
    t = np.abs(shares @ [1, -1]) / (shares * (1 - shares) / (n - 1)).sum(axis=1) ** 0.5
    ways = special.gammaln([1 + shares * n, 1 + n - shares * n]).sum(axis=(0, 2))
    chances = special.softmax(-ways)
    return chances @ (t >= t[treated == events[0]] - 1e-9)


def as_shown(events, sizes, ends, few):
    """An interval is widened to hold zero if the default's permutation does not reject.
    The tables where that may happen get the call itself."""
    ends = ends.copy()
    for row in np.flatnonzero(few & (ends.prod(axis=0) > 0) & (sizes[0] != sizes[1])):
        if permutation_pvalue(events[row], sizes) > 0.035:
            ends[:, row] = default_call(events[row], sizes).conf_int().iloc[0]
    return ends


def check_against_the_call(events, sizes, ends, shown):
    """The enumeration goes past the call for speed, so it must give the same."""
    for events_, lower, both in zip(events, ends[0], shown.T, strict=True):
        found = default_call(events_, sizes).conf_int().iloc[0]
        np.testing.assert_allclose(found, both, atol=1e-6)
        if -1 < lower < -1e-3:
            test = default_call(events_, sizes, value=lower, alternative="greater")
            np.testing.assert_allclose(test.pvalue, 0.025, atol=1e-5)


@cache
def enumerated(sizes):
    """The tables, their intervals, the 95% and 90% ends that margins are tested by,
    whether events are few, and Miettinen and Nurminen's widths."""
    events = np.array(list(product(*(range(n + 1) for n in sizes))))
    likely = stats.binom.sf(events - 1, sizes, max(RISKS)).prod(axis=1) > NEGLIGIBLE
    # An outcome that is constant is refused, which is neither a miss nor a rejection.
    events = events[likely & (events.sum(axis=1) % sum(sizes) > 0)]
    (wide, few), (narrow, _) = (default_ends(events, sizes, t) for t in (0.025, 0.05))
    shown = as_shown(events, sizes, wide, few)
    chosen = np.random.default_rng(sizes).choice(len(events), 8)
    chosen = np.append(chosen, np.flatnonzero(events.sum(axis=1) <= 2))
    check_against_the_call(events[chosen], sizes, wide[:, chosen], shown[:, chosen])
    shares, cut = events / sizes, np.full(len(events), stats.norm.isf(0.025))
    peer = MiettinenNurminen(shares @ [1, -1], shares, 0 * shares + sizes)
    return events, shown, wide, narrow, few, peer.value(-cut) - peer.value(cut)


def exact_rates(sizes, risks):
    events, (lower, upper), wide, narrow, few, peer_widths = enumerated(sizes)
    chances = stats.binom.pmf(events, sizes, risks).prod(axis=1)
    truth = risks[0] - risks[1]
    return {
        "misses": chances @ ((lower > truth) | (upper < truth)),
        "above": chances @ (wide[0] > truth),
        "below": chances @ (wide[1] < truth),
        # With the truth on the margin.
        "equivalence": chances @ (np.abs(narrow).max(axis=0) < abs(truth)),
        "width": chances @ (upper - lower) / (chances @ peer_widths),
        "score width": chances @ (wide[1] - wide[0]) / (chances @ peer_widths),
        "few": chances @ few / chances.sum(),
    }


def tables():
    print_header(
        "Rows",
        "Interval misses: mean / most",
        "2.5% margin: most",
        "Share over 3",
        "Equivalence: most",
        "Width: mean / most",
        "The score's alone",
    )
    found = {
        f"{sizes[0]} and {sizes[1]:,}": pd.DataFrame(
            exact_rates(sizes, risks) | {"margin": risks[0] != risks[1]}
            for risks in product(RISKS, RISKS)
        )
        for sizes in SIZES
    }
    every = pd.concat(found.values())
    for name, own in (found | {f"all {len(every):,} designs": every}).items():
        tails = own.loc[own.margin, ["above", "below"]].to_numpy()
        widths = own.loc[own.few > 0.5, ["width", "score width"]].to_numpy().T
        print_row(
            name,
            f"{100 * own.misses.mean():.1f} / {100 * own.misses.max():.1f}",
            f"{100 * tails.max():.1f}",
            f"{100 * (tails > 0.03).mean():.1f}",
            f"{100 * own.equivalence.max():.1f}",
            *(f"{ratios.mean():.2f} / {ratios.max():.2f}" for ratios in widths),
        )
    print()
    print_header("Design", "Nominal", "Rate")
    # A cure rate that may be lower is a risk of failure that may be higher.
    for name, nominal, sizes, risks, rate in [
        ("interval: 1% of 100 against 6% of 50", 5, (100, 50), (0.01, 0.06), "misses"),
        ("99% cured, 100 and 100, margin 5", 2.5, (100, 100), (0.06, 0.01), "below"),
        ("98% cured, 50 and 100, margin 10", 2.5, (50, 100), (0.12, 0.02), "below"),
        ("98% cured, 60 and 60, margin 10", 2.5, (60, 60), (0.12, 0.02), "below"),
        ("equivalence: 4% of 40, 1% of 400", 5, (40, 400), (0.04, 0.01), "equivalence"),
    ]:
        print_row(name, nominal, f"{100 * exact_rates(sizes, risks)[rate]:.1f}")
    lower, upper = default_call((1, 0), (100, 50)).conf_int().iloc[0]
    print(f"\n1 of 100 less 0 of 50: ({lower:.3f}, {upper:.3f})")


# Of the treated and the controls; each pair is an outcome.
SIMULATED_RISKS = np.array([[0.06, 0.01], [0.02, 0.08], [0.15, 0.05], [0.4, 0.3]])
STUDIES = {
    "4 strata, 60 of 180": ("1", {"strata": "stratum"}),
    "3 controls, 60 of 180": ("x0 + x1 + x2", {}),
    "interact, 60 of 180": ("x0", {"interact": True, "strata": "stratum"}),
    "weights, 60 of 180": ("1", {"weights": "w"}),
    "12 of 36 clusters of 8": ("1", {"cluster": "unit"}),
    "all but interact, 12 of 36 clusters": (
        "x0",
        {"strata": "stratum", "weights": "w", "cluster": "unit"},
    ),
}


def binary_study(rng, options):
    """Risks vary with a control, the stratum, the weight and the cluster."""
    n_units, size = (36, 8) if "cluster" in options else (180, 1)
    arm = np.concatenate([assign(rng, n_units // 4, n_units // 12) for _ in range(4)])
    unit = np.repeat(np.arange(n_units), size)
    stratum, x = unit * 4 // n_units, rng.normal(size=(3, len(unit)))
    frailty = rng.gamma(3, 1 / 3, n_units)[unit] if size > 1 else 1
    relative = (0.5 + special.ndtr(x[0])) * (0.7 + 0.2 * stratum) * frailty
    if "strata" not in options:
        relative /= 0.7 + 0.2 * stratum
    risks = np.minimum(relative[:, None] * SIMULATED_RISKS.T[1 - arm[unit]], 1)
    data = pd.DataFrame(1 * (rng.random(risks.shape) < risks)).add_prefix("y")
    data = data.assign(arm=arm[unit], unit=unit, stratum=stratum)
    data["w"] = rng.lognormal(0, 0.6, n_units)[unit]
    return data.join(pd.DataFrame(x.T).add_prefix("x")), risks


def shares(replications=600):
    pairs = [f"{treated:.0%} and {control:.0%}" for treated, control in SIMULATED_RISKS]
    print_header("Design", *pairs)
    for name, (controls, options) in STUDIES.items():
        rng, rows, means = np.random.default_rng(len(name)), [], []
        for _ in range(replications):
            data, risks = binary_study(rng, options)
            treated = data.arm.to_numpy() == 1
            means.append(risks[treated].mean(axis=0) - risks[~treated].mean(axis=0))
            y = [c for c in data.filter(like="y") if data[c].nunique() > 1]
            result = mintest.treatment_effects(
                f"{' + '.join(y)} ~ {controls}", data, "arm", n_resamples=199, **options
            )
            frame = result.conf_int(adjust=None).join(result.summary_frame().estimate)
            rows.append(frame.set_axis([int(c[1]) for c in y]))
        # A risk cannot pass 1, which takes a little off the largest.
        found, cells = pd.concat(rows), []
        for number, truth in enumerate(np.mean(means, axis=0)):
            own = found.loc[number]
            tails = 100 * (own.lower > truth).mean(), 100 * (own.upper < truth).mean()
            width = (own.upper - own.lower).mean() / (3.92 * own.estimate.std())
            cells.append(f"{sum(tails):.1f} / {max(tails):.1f} / {width:.2f}")
        print_row(name, *cells)


def population(replications=1000):
    """The effects vary strongly, and average zero in the population."""
    print_header("Effects vary with", "The sample's error", "population=True")
    for name in ("a control", "4 strata"):
        rng, missed = np.random.default_rng(len(name)), []
        for _ in range(replications):
            data = pd.DataFrame(
                {"x": rng.normal(size=200), "arm": assign(rng, 200, 100)}
            )
            data["s"] = rng.integers(4, size=200)
            driver = data.x if name == "a control" else (data.s - 1.5) / 1.25**0.5
            data["y"] = 1.5 * driver * data.arm + rng.normal(size=200)
            formula, strata = ("y ~ x", None) if name == "a control" else ("y ~ 1", "s")
            options = {"interact": True, "strata": strata, "n_resamples": 199}
            results = (
                mintest.treatment_effects(formula, data, "arm", population=p, **options)
                for p in (False, True)
            )
            missed.append([result.pvalue <= 0.05 for result in results])
        print_row(name, *(f"{100 * rate:.1f}" for rate in np.mean(missed, axis=0)))


def inversion():
    """The CPU time of a permutation with its intervals, least of three runs."""
    print_header("Rows, outcomes, controls", "Plain, seconds", "invert=True", "Ratio")
    for shape in [(30, 1, 0), (200, 5, 0), (200, 5, 3), (2000, 5, 3), (2000, 20, 0)]:
        data, formula, *_ = experiment(*shape)
        times = np.empty((3, 2))
        for run, invert in product(range(3), (0, 1)):
            start = time.process_time()
            mintest.treatment_effects(
                formula, data, "arm", method="permutation", rng=0, invert=bool(invert)
            ).conf_int()
            times[run, invert] = time.process_time() - start
        plain, inverted = times.min(axis=0)
        cells = f"{plain:.3f}", f"{inverted:.3f}", f"{inverted / plain:.1f}"
        print_row(", ".join(f"{n:,}" for n in shape), *cells)


def main():
    parts = {part.__name__: part for part in (tables, shares, population, inversion)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
