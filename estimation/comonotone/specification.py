"""What is to be estimated, and how."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.inference.kernels import Kernel, kernel_named
from dagster_quasi.estimation.inference.normal import require_level

DESIGN = "comonotone"
# Twice each kernel's 0.75 quantile: a unit is on the frontier if the other arm is within this many bandwidths.
REACH = {"gaussian": 1.34896, "triangular": 2 - math.sqrt(2), "uniform": 1.0}
BANDWIDTH_NAMES = ("h0", "h1", "b0", "b1")
_ALIASES = {"g0": "h0", "g1": "h1", "q0": "b0", "q1": "b1"}  # each bandwidth is also known by the fit that uses it
MIN_DRAWS, MAX_DRAWS, MAX_DRAWS_TIMES_UNITS = 20, 10_000, 10**10
MAX_COVARIATES = 12


def given_bandwidths(bandwidth: Any) -> dict[str, float]:
    """Return those of the four bandwidths that are numbers; the others are cross-validated."""
    named = bandwidth if isinstance(bandwidth, Mapping) else dict.fromkeys(BANDWIDTH_NAMES, bandwidth)
    given = {}
    for written, value in named.items():
        name = _ALIASES.get(plain := str(written).replace("_", ""), plain)
        if name not in BANDWIDTH_NAMES:
            raise InputError(
                f"bandwidth: there is no bandwidth {written!r}. Use h0 and h1 for the untreated and the treated arm's "
                "mean, and b0 and b1 for the links."
            )
        if value == "cv":
            continue
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(
                f"bandwidth: {value!r} isn't one. Give `cv`, a positive number, or h0, h1, b0, b1 by name."
            )
        given[name] = float(value)
    return given


@dataclass(frozen=True, kw_only=True)
class Specification:
    outcomes: Sequence[str]
    treatment: str
    covariates: Sequence[str]
    condition_on: Sequence[str] = ()
    fixed_effects: Sequence[str] = ()
    scale: str = "sd"
    kernel_name: str = "gaussian"
    bandwidths: Mapping[str, float] = field(default_factory=dict)
    quantiles: Sequence[float] = ()
    weights: str | None = None
    cluster: str | Sequence[str] | None = None
    draws: int = 200
    level: float = 0.95
    seed: int = 0
    unit: str = "unit"  # the id's name in the result tables
    arm_is_known_function: bool = False  # a rule of the covariates alone gave the arm, so the data needn't show it

    def __post_init__(self) -> None:
        kernel_named(self.kernel_name, tuple(REACH))
        if self.scale not in ("sd", "none"):
            raise InputError(f"scale: {self.scale!r} isn't a scale. {suggestion(str(self.scale), ['sd', 'none'])}")
        lists: dict[str, Sequence[Any]] = {
            key: getattr(self, key) for key in ("outcomes", "covariates", "condition_on", "quantiles")
        }
        for key, names in lists.items():
            if repeated := [name for name in names if list(names).count(name) > 1]:
                raise InputError(f"{key}: {repeated[0]!r} is listed twice; remove one.")
        self._check_covariates()
        if absorbed := [name for name in self.fixed_effects if name not in self.condition_on]:
            raise InputError(
                f"fixed_effects: this design can't absorb {absorbed[0]!r}, since a shift in the outcome doesn't pass "
                "through a curved link. List it under `condition_on` too, which estimates each level apart, or give "
                "this design `fixed_effects: []`."
            )
        if not self.outcomes:
            raise InputError("outcomes: name at least one.")
        if not all(0 < quantile < 1 for quantile in self.quantiles):
            raise InputError("quantiles: each must lie strictly between 0 and 1, such as 0.5 for the median.")
        if not MIN_DRAWS <= self.draws <= MAX_DRAWS and self.draws != 0:
            raise InputError(f"draws: give {MIN_DRAWS} to {MAX_DRAWS:,}, or 0 for estimates without intervals.")
        require_level(self.level)

    def _check_covariates(self) -> None:
        free = [name for name in self.covariates if name not in self.condition_on]
        if len(free) < 2:
            besides = " besides `condition_on`" if self.condition_on else ""
            raise InputError(
                f"covariates: this design needs two or more{besides}, but has {', '.join(free) or 'none'}. With one "
                "covariate the boundary is a point, which says nothing of how the two arms' means move together. Add "
                "another that predicts the outcome, or use `qps` for the effect at the cutoff."
            )
        if len(self.covariates) > MAX_COVARIATES:
            raise InputError(
                f"covariates: local fits in {len(self.covariates)} dimensions can't be trusted; the limit is "
                f"{MAX_COVARIATES}. Combine them into a few scores in `panel`."
            )

    @property
    def kernel(self) -> Kernel:
        return kernel_named(self.kernel_name, tuple(REACH))

    @property
    def reach(self) -> float:
        return REACH[self.kernel_name]
