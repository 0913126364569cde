"""Coverage with fixed effects, subgroups, arms, dates and borders, and the appendix's tests. Takes about 15 minutes."""

import sys

import numpy as np
from simulation import heading, line, replicate, share

from support import boundary

REPLICATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 300


def covering(design, truths=None):
    """`truths` gives the effect for each subgroup or contrast, in place of the headline's."""

    def replication(seed):
        study = design(np.random.default_rng(seed))
        result = study.run()
        best = boundary.headline(result)
        rows = result.tidy().query("method == @best['method']")
        rows = rows.set_index(rows["subgroup"].fillna(rows["contrast"]))
        found = {name: rows.loc[name] for name in truths} if truths else {"headline": best}
        return {
            name: row["ci_low"] <= (truths or {}).get(name, study.effect) <= row["ci_high"]
            for name, row in found.items()
        }

    return replicate(replication, REPLICATIONS)


def under_the_null(seed):
    """Two groups with one effect; five correlated outcomes with none; then one whose effect is `mde`."""
    random = np.random.default_rng(seed)
    study = boundary.two_groups(random, gap=0.0)
    tests = study.run().tidy("tests").set_index("test")
    study = boundary.means_test(random, 5000)
    outcomes = {f"y{k}": study.units["y"] + random.normal(0, 0.1 * k, 5000) for k in range(5)}
    study.units = study.units.assign(**outcomes)
    selected = study.run(outcomes=list(outcomes), balance=()).tidy().query("selected")
    other = boundary.means_test(random, 5000)
    other.units["y"] += selected["mde"].iloc[0] * (other.units["income"] <= 15_000)
    return {
        "heterogeneity rejects a true null": tests.loc["heterogeneity", "p_value"] < 0.05,
        "p_adjusted rejects any of five true nulls": (selected["p_adjusted"] < 0.05).any(),
        "an effect of mde is found in a new sample": boundary.headline(other.run(balance=()))["p_value"] < 0.05,
    }


def main():
    heading(f"{REPLICATIONS} replications each", "Design", "Estimate", "Covers")
    designs = {
        boundary.schools: None,
        boundary.two_groups: {"sex=F": 1.0, "sex=M": 2.0},
        boundary.tiers: {"half-none": 1.0, "full-half": 0.5},
        boundary.class_sizes: None,
        boundary.birth_dates: None,
        boundary.crooked_border: None,
    }
    for design, truths in designs.items():
        for name, covers in covering(design, truths).items():
            line(design.__name__, name, share(covers))
    rates = covering(boundary.bandit, {f"a{arm}-a0": arm / 10 for arm in range(1, 30)}).mean()
    line("bandit", "29 contrasts: mean, least", f"{rates.mean():.1%}, {rates.min():.1%}")
    heading("Tests", "What", "How often")
    for name, happens in replicate(under_the_null, REPLICATIONS).items():
        line(name, share(happens))


if __name__ == "__main__":
    main()
