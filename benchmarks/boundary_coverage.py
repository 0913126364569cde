"""Coverage, interval length and warnings of the headline on 16 generated designs. Takes about 15 minutes."""

import sys

import numpy as np
from simulation import heading, line, replicate, share

from support.boundary import FURTHER, PUBLISHED, bend, headline, sorted_across, square_root

REPLICATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 300


def replication(design, seed):
    study = design(np.random.default_rng(seed))
    result = study.run()
    row, warned = headline(result), {check.check for check in result.warnings}
    placebos = result.tidy("robustness").dropna(subset=["offset", "p_value"])
    return {
        "covers": row["ci_low"] <= study.effect <= row["ci_high"],
        "length": row["ci_high"] - row["ci_low"],
        "warns": bool(warned),
        "balance": "joint_balance" in warned,
        "manipulation": "manipulation" in warned,
        "placebo": (placebos["p_value"] < 0.05).mean(),
    }


def main():
    rates = ("covers", "warns", "balance", "manipulation", "placebo")
    columns = ("Covers", "Any warning", "Balance rejects", "Manipulation rejects", "Placebo rejects", "Median length")
    heading(f"{REPLICATIONS} replications each", "Design", *columns)

    def measured(design):
        found = replicate(lambda seed: replication(design, seed), REPLICATIONS)
        line(design.__name__, *(share(found[name]) for name in rates), f"{found['length'].median():.3f}")
        return found.mean()

    means = [measured(design) for design in [*PUBLISHED, *FURTHER]]
    line("Mean", *(f"{100 * np.mean([each[name] for each in means]):.1f}%" for name in rates), "")
    heading("Flawed designs", "Design", *columns)
    for design in (sorted_across, square_root, bend):
        measured(design)


if __name__ == "__main__":
    main()
