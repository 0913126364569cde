"""Coverage, test sizes and power of the kink design, on simulated data with known distributions.

Usage: python benchmarks/kink_coverage.py [REPLICATIONS]
"""

import sys
from functools import partial

from simulation import heading, line, rejections, replicate, share

from dagster_quasi.estimation import kink_effects
from support.distributional import KINK_COLUMNS, covers, kink_cdf, kink_effect, kink_sample, wavy_kink_sample, where

# Units, bandwidth, and the share of the replications.
SETTINGS = [(500_000, 1, 1), (500_000, "auto", 1), (500_000, "mse", 0.25), (50_000, 1, 0.5), (5_000, 1, 0.5)]
TESTS = ["no_effect", "constant_effect", "dominance"]
CHECKS = ["weak_kink", "kink_bias", "kink_jump"]
WAVES = (0.05, 0.1, 0.2)


def run(n, bandwidth, effect, seed):
    frame = kink_sample(n, seed, **effect)
    result = kink_effects(frame, **KINK_COLUMNS, bandwidth=bandwidth, seed=seed)
    effects, treated = result.tidy("quantile_effects"), where(result.tidy("distributions"), treatment=1)
    truth, mean = kink_effect(effects["quantile"], **effect), result.tidy().query("selected")
    warned = {check.check for check in result.warnings}
    return {
        "bandwidth": mean["bandwidth"].item(),
        "t": mean["first_stage_f"].item() ** 0.5,
        **{f"error{place}": error for place, error in enumerate(effects["estimate"] - truth)},
        "width": (effects["band_high"] - effects["band_low"]).median(),
        "band": covers(effects, truth),
        "cdf": covers(treated, kink_cdf(1, treated["y"])),
        "interval": covers(mean, kink_effect(0.5, **effect), "ci"),
        **{check: check in warned for check in CHECKS},
        **rejections(result),
    }


def with_wave(wave, seed):
    result = kink_effects(wavy_kink_sample(500_000, seed, wave), **KINK_COLUMNS, bandwidth=1, grid=19, draws=20)
    mean = result.tidy().query("selected")
    return {
        "error": (mean["estimate"].item() - kink_effect(0.5)) / mean["std_error"].item(),
        "warned": any(check.check == "kink_bias" for check in result.warnings),
    }


def too_wide(replications):
    heading(f"A wave in the outcome ({replications} replications)", "Height", "Bias, in errors", "`kink_bias` warns")
    for wave in WAVES:
        runs = replicate(partial(with_wave, wave), replications)
        line(wave, f"{runs['error'].mean():.1f}", share(runs["warned"]))


def main(replications):
    heading(
        "The known-truth design",
        *[
            "n",
            "`bandwidth`",
            "Replications",
            "Median h",
            "Median t",
            "Largest bias",
            "sd",
            "Band width",
            "Quantile effects covered",
        ],
        *["CDF covered", "Mean covered", *(f"`{check}` warns" for check in CHECKS), "`manipulation` at 5%"],
    )
    tested = {}
    for n, bandwidth, part in SETTINGS:
        runs = replicate(partial(run, n, bandwidth, {}), round(part * replications))
        tested[n, bandwidth, "as above"] = runs
        errors = runs.filter(like="error")
        figures = [runs["bandwidth"].median(), runs["t"].median(), errors.mean().abs().max(), errors.std().median()]
        figures.append(runs["width"].median())
        shares = (share(runs[column]) for column in ("band", "cdf", "interval", *CHECKS, "manipulation"))
        line(f"{n:,}", bandwidth, len(runs), *(f"{figure:.2f}" for figure in figures), *shares)
    for n, name, shift, count in (
        (200_000, "none", 0, 5 * replications),
        (50_000, "−1 for all", -1, replications // 4),
    ):
        tested[n, 1, name] = replicate(partial(run, n, 1, {"shift": shift, "scale": 1.0}), count)
    heading("Rejections at 5%", "n", "`bandwidth`", "Effect", "Replications", *(f"`{test}`" for test in TESTS))
    for (n, bandwidth, name), runs in tested.items():
        line(
            f"{n:,}",
            bandwidth,
            name,
            len(runs),
            *(share(runs.reindex(columns=TESTS)[test].fillna(0)) for test in TESTS),
        )
    too_wide(replications // 2)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
