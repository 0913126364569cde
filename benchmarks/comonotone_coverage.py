"""The comonotone design on generated data with known truth.

python benchmarks/comonotone_coverage.py [REPLICATIONS]
"""

import sys
from functools import partial

import numpy as np
from scipy import special
from simulation import heading, line, replicate, share

from dagster_quasi.estimation import comonotone_effects
from support.comonotone import SQUARE, WIDER, confounded, rising, square, unit_rmse, wider_policy_truth


def covers(row, truth):
    return row["ci_low"] <= truth <= row["ci_high"]


def verdicts(result):
    warned = {check.check for check in result.warnings}
    return {"rejects": result.tidy("tests")["p_value"][0] <= 0.05, "disagree": "link_agreement" in warned}


def supported_effect(frame, result):
    return frame["effect"][result.tidy("unit_effects")["supported"].to_numpy()]


def known_truth(options, seed):
    frame = square(seed)
    result = comonotone_effects(frame, **SQUARE | options, policies={"wider": WIDER}, seed=seed)
    rmse, constant = unit_rmse(frame, result)
    truth = supported_effect(frame, result)
    units = result.tidy("unit_effects").query("supported")
    return {
        "supported": len(truth) / len(frame),
        "mse": rmse**2,
        "constant": constant**2,
        "policy": covers(result.tidy("policies").iloc[0], wider_policy_truth(frame, result)),
        "mean": covers(result.tidy().iloc[0], truth.mean()),
        "units": truth.between(units["ci_low"], units["ci_high"]).mean(),
        **verdicts(result),
    }


def conditional(discrete, options, seed):
    frame = confounded(seed, discrete=discrete)
    result = comonotone_effects(frame, **SQUARE | {"bandwidth": "cv", "draws": 0} | options)
    return {"mse": unit_rmse(frame, result)[0] ** 2}


def falsified(treated_mean, seed):
    return verdicts(comonotone_effects(square(seed, treated_mean=treated_mean), **SQUARE, draws=100, seed=seed))


def upper_quartile(seed):
    frame = square(seed, noise=(0.1, 0.2))
    result = comonotone_effects(frame, **SQUARE, quantiles=[0.75], draws=100, seed=seed)
    row, truth = result.tidy().iloc[0], supported_effect(frame, result).mean() + 0.1 * special.ndtri(0.75)
    return {"error": row["estimate"] - truth, "std_error": row["std_error"], "covers": covers(row, truth)}


def root_mean(values):
    return f"{np.sqrt(values.mean()):.4f}"


def main(replications):
    columns = ["Supported", "RMSE", "RMSE, constant", "Covers: policy", "mean", "units", "Test rejects", "Links differ"]
    heading("Known truth", "Bandwidths", "Replications", *columns)
    for name, options, count in [
        ("Triangular, 0.2", {}, replications),
        ("Gaussian, `cv`", {"kernel": "gaussian", "bandwidth": "cv"}, replications // 2),
    ]:
        runs = replicate(partial(known_truth, options), count)
        rates = [share(runs[name]) for name in ["policy", "mean", "units", "rejects", "disagree"]]
        line(name, count, share(runs["supported"]), root_mean(runs["mse"]), root_mean(runs["constant"]), *rates)

    heading(f"The falsification test, {replications // 2} replications", "Treated mean", "Rejects at 5%")
    for name, treated_mean in {
        "Rises, then is flat from s = 0.6 (the null's edge)": lambda s: np.minimum(s, 0.6),
        "Dips by 0.1 around s = 0.6": lambda s: rising(s) - 0.2 * np.clip((s - 0.525) / 0.15, 0, 1),
        "Rises, then falls from s = 0.6": lambda s: 0.6 - np.abs(s - 0.6),
    }.items():
        line(name, share(replicate(partial(falsified, treated_mean), replications // 2)["rejects"]))

    heading(f"RMSE where z breaks comonotonicity, {replications // 20} replications", "z", "Plain", "Conditional")
    for name, discrete in {"Binary": True, "Continuous": False}.items():
        options = [{"covariates": ["x1", "x2", "z"]}, {"condition_on": "z"}]
        runs = [replicate(partial(conditional, discrete, each), replications // 20) for each in options]
        line(name, *(root_mean(each["mse"]) for each in runs))

    heading(
        f"Mean effect on the upper quartile, {replications // 5} replications", "Bias", "SD", "Mean error", "Covers"
    )
    runs = replicate(upper_quartile, replications // 5)
    figures = [runs["error"].mean(), runs["error"].std(), runs["std_error"].mean()]
    line(*(f"{each:.4f}" for each in figures), share(runs["covers"]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
