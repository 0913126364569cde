"""What the benchmarks share. Importing it makes the tests' simulated designs importable."""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def replicate(function, replications):
    """Return a row for each seed's dictionary of results."""
    return pd.DataFrame([function(seed) for seed in range(replications)]).astype(float)


def rejections(result, contrast=None):
    """Return whether each test rejects at 5%; a test that couldn't be run is left out."""
    tests = result.tidy("tests").dropna(subset="p_value")
    if contrast:
        tests = tests[tests["contrast"].isna() | (tests["contrast"] == contrast)]
    return dict(zip(tests["test"], tests["p_value"] <= 0.05, strict=True))


def heading(title, *columns):
    print(f"\n{title}\n")
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def share(values):
    return f"{100 * values.mean():.1f}%" if values.notna().any() else ""


def report(designs, replications, names=(), figures=()):
    """Print, for each design, how often each result was true, and the medians of `figures`.

    `designs` maps a name to a function from a seed to a dictionary. `names` picks some of them.
    """
    for name in names or designs:
        runs = replicate(designs[name], replications)
        heading(f"{name}: {replications} replications", "Result", "Share, or median")
        for column, values in runs.items():
            values = values.fillna(0) if column.startswith("warns") else values
            line(column, f"{values.median():.3g}" if column in figures else share(values))


def verdicts(result, contrast=None):
    """Return which tests reject, and which checks warn."""
    warned = {f"warns: {check.check}": True for check in result.warnings}
    rejected = {f"rejects: {test}": value for test, value in rejections(result, contrast).items()}
    return {**rejected, "warns: any": bool(warned), **warned}
