"""Error rates of permutations under a declared assignment.

    python benchmarks/assignment.py [samples]

Each design is a large list of its assignments, for one set of baselines. The real
assignment and the draws are picked from that list, which is quicker than making them.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import mintest

N, OUTCOMES, LISTED = 90, [f"y{i}" for i in range(5)], 20_000
BASELINES = np.random.default_rng(0).normal(size=(N, 2))


def coin_flips(rng, n_arms):
    return rng.integers(n_arms, size=(LISTED, N))


def rerandomisation(rng, n_arms):
    """The best balanced twentieth of the complete randomisations."""
    arms = rng.permuted(
        np.tile(np.arange(N, dtype=np.int8) % n_arms, (20 * LISTED, 1)), axis=1
    )
    centred = BASELINES - BASELINES.mean(axis=0)
    imbalance = sum((((arms == a) @ centred) ** 2).sum(axis=1) for a in range(n_arms))
    return arms[np.argsort(imbalance)[:LISTED]]


def minimisation(rng, n_arms):
    """On the baselines' signs. The arm that lags is chosen four times in five."""
    counts, arms = np.zeros((2, 2, LISTED, n_arms)), np.empty((LISTED, N), dtype=int)
    for row, levels in enumerate(1 * (BASELINES > 0)):
        totals = counts[[0, 1], levels].sum(axis=0)
        best = (totals + rng.random(totals.shape)).argmin(axis=1)
        other = (best + rng.integers(1, n_arms, LISTED)) % n_arms
        arms[:, row] = np.where(rng.random(LISTED) < 0.8, best, other)
        for factor, level in enumerate(levels):
            counts[factor, level, np.arange(LISTED), arms[:, row]] += 1
    return arms


# The arms, and the last one's effect on every outcome.
CASES = {
    "two arms": (2, 0.0),
    "third arm, constant effect": (3, 5.0),
    "third arm, varying effect": (3, 5 + 2 * BASELINES[:, 0]),
}


def familywise_error(design, n_arms, effect, n_samples):
    rng, errors = np.random.default_rng(1), 0
    listed = design(rng, n_arms)

    def assign(rng):
        return listed[rng.integers(LISTED)]

    for _ in range(n_samples):
        arms = assign(rng)
        shared = BASELINES.sum(axis=1) / 2 + effect * (arms == n_arms - 1)
        outcomes = rng.normal(size=(N, len(OUTCOMES))) + shared[:, None]
        data = pd.DataFrame(outcomes, columns=OUTCOMES)
        result = mintest.treatment_effects(
            f"{' + '.join(OUTCOMES)} ~ 1",
            data.assign(arm=arms),
            "arm",
            resamples=assign,
            n_resamples=199,
            rng=rng,
        )
        rejected = result.summary_frame()["reject"].xs("1 vs 0", level="comparison")
        errors += rejected.any() or (n_arms == 2 and result.pvalue <= 0.05)
    return 100 * errors / n_samples


if __name__ == "__main__":
    warnings.simplefilter("ignore", mintest.MintestWarning)
    n_samples = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    for name, case in CASES.items():
        for design in (coin_flips, rerandomisation, minimisation):
            error = familywise_error(design, *case, n_samples)
            print(f"{name:28}{design.__name__:17}{error:5.1f}", flush=True)
