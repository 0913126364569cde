"""The headline under fitted models, on generated skewed inputs. Takes about 25 minutes."""

import sys

import numpy as np
from simulation import heading, line, replicate, share

from support.boundary import fitted_rule, headline, under_model

REPLICATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
KINDS = sys.argv[2:] or ["tree", "k-means", "boosted", "small forest", "forest"]
MODELS, RESEEDED = 10, 10


def replication(fitted, seed):
    study = under_model(np.random.default_rng(seed), fitted[seed % MODELS])
    result = study.run()
    row = headline(result)
    moved = abs(headline(study.run(seed=1))["estimate"] - row["estimate"]) if seed < RESEEDED else np.nan
    return {
        "covers": row["ci_low"] <= study.effect <= row["ci_high"],
        "length": row["ci_high"] - row["ci_low"],
        "searched": result.tables["distances"]["how"].iloc[0] == "search",
        "warns": bool(result.warnings),
        "moved": moved / row["std_error"],
    }


def main():
    columns = ("Covers", "Searched", "Any warning", "Median length", "Another seed moves it, in errors: mean, most")
    heading(f"{REPLICATIONS} replications over {MODELS} fits of each model; the effect is 1", "Model", *columns)
    for kind in KINDS:
        fitted = [fitted_rule(kind, seed) for seed in range(MODELS)]
        found = replicate(lambda seed, fitted=fitted: replication(fitted, seed), REPLICATIONS)
        rates = (share(found[name]) for name in ("covers", "searched", "warns"))
        line(kind, *rates, f"{found.length.median():.3f}", f"{found.moved.mean():.2f}, {found.moved.max():.2f}")


if __name__ == "__main__":
    main()
