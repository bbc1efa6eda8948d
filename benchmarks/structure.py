"""The familywise error rate and power of weights, tiers, constraints and bounds.

    python benchmarks/structure.py [--replications 2000]

Each option is run beside the same call without it, on the same samples.
"""

import argparse
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd
from designs import normal
from harness import print_header, print_row

import mintest

PER_ARM, MARGIN = 60, 0.6
# The true means, arms by outcomes.
OUTCOMES = np.array([[0] * 6, [0.55, 0.55, 0.4, 0, 0, 0]])
ARMS = np.array([[0], [0], [0.6], [0.6], [1.2]])
ON_THE_MARGIN = np.array([[0] * 4, [0, 0, MARGIN, -MARGIN]])
PERMUTED = {"method": "permutation", "n_resamples": 499}
HOLM, PAIRS = {"method": "bonferroni"}, {"comparisons": "pairs"}
HEAVY, WRONG = {"importance": {"y0": 4, "y1": 4}}, {"importance": {"y4": 4, "y5": 4}}
TIERS = {"tiers": [["y0", "y1"], ["y2", "y3", "y4", "y5"]]}
LOGICAL, GREATER = {"logical": True}, {"alternative": "greater"}
CASES = {
    "weight 4 on two real effects": (OUTCOMES, {}, HEAVY),
    "the same, permuted": (OUTCOMES, PERMUTED, HEAVY),
    "weight 4 on two null effects": (OUTCOMES, {}, WRONG),
    "two real effects as the first tier": (OUTCOMES, {}, TIERS),
    "the same, permuted and one-sided": (OUTCOMES, PERMUTED | GREATER, TIERS),
    "logical": (ARMS, PAIRS, LOGICAL),
    "logical, permuted": (ARMS, PAIRS | PERMUTED, LOGICAL),
    "logical and one-sided, beside Holm": (ARMS, PAIRS | GREATER | HOLM, LOGICAL),
    "Šidák, beside Holm": (OUTCOMES, HOLM, {"method": "sidak"}),
    "Simes, beside Holm": (OUTCOMES, HOLM, {"method": "simes"}),
    "equivalence": (ON_THE_MARGIN, {}, None),
    "equivalence, permuted": (ON_THE_MARGIN, PERMUTED, None),
}


def simulate(name, replications):
    """Percents: of samples with a false claim, and of the true claims that are made."""
    warnings.simplefilter("ignore")
    (means, usual, option), rows = CASES[name], []
    names, arm = [f"y{i}" for i in range(means.shape[1])], np.arange(len(means))
    arm = np.repeat(arm, PER_ARM)
    for replication in range(replications):
        rng = np.random.default_rng([zlib.crc32(name.encode()), replication])
        data = pd.DataFrame(
            means[arm] + normal(rng, len(arm), len(names)), columns=names
        )
        arguments = " + ".join(names) + " ~ 1", data.assign(arm=arm), "arm"
        options = usual | ({"rng": replication} if "n_resamples" in usual else {})
        plain = mintest.treatment_effects(*arguments, **options)
        frame = plain.summary_frame()
        effects = np.array(
            [
                means[int(pair[0]), int(y[1])] - means[int(pair[-1]), int(y[1])]
                for y, pair in frame.index
            ]
        )
        if option is None:
            claims, real = plain.equivalence(MARGIN).equivalent, abs(effects) < MARGIN
        else:
            result = mintest.treatment_effects(*arguments, **options | option)
            claims, real = result.summary_frame().reject, effects != 0
        without = np.nan if option is None else frame.reject[real].mean()
        rows.append([claims[~real].any(), claims[real].mean(), without])
    return 100 * np.mean(rows, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=2000)
    replications = parser.parse_args().replications
    rates = joblib.Parallel(2, return_as="generator", batch_size=1)(
        joblib.delayed(simulate)(name, replications) for name in CASES
    )
    print_header("Option", "FWER", "Real effects found", "Without the option")
    for name, own in zip(CASES, rates, strict=True):
        print_row(name, *("" if np.isnan(rate) else f"{rate:.1f}" for rate in own))


if __name__ == "__main__":
    main()
