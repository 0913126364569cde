"""The automatic bandwidth: chosen for a local quadratic, and used with a local cubic, which removes its bias."""

from collections.abc import Sequence

import numpy as np

from dagster_quasi.estimation.inference.grids import Empirical
from dagster_quasi.estimation.inference.kernels import KERNELS, Kernel
from dagster_quasi.estimation.inference.local_polynomial import powers
from dagster_quasi.estimation.inference.normal import NORMAL_IQR
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.kink.sample import Sample
from dagster_quasi.estimation.kink.window import Window, change_in

RULES = {"auto": -2 / 35, "mse": 0.0}
LEAST_VALUES, LEAST_UNITS = 5, 20  # that it keeps on each side, if the data have them
OUTLYING = 10  # median distances from the cutoff: the global fit ignores units beyond, which would rule it


def automatic_bandwidth(sample: Sample, outcome: Floats, kernel: Kernel, rule: str) -> float:
    """`mse` is the bandwidth with the least mean squared error, and `auto` is that times n^(−2/35)."""
    median = Empirical.of(outcome, sample.sampling.weights).quantiles([0.5])[0]
    # If the median is the greatest value, as a binary outcome's may be, split just under it.
    low = outcome <= median if median < outcome.max() else outcome < median
    variables = [1.0 * (low & (sample.treatment == arm)) for arm in (0, 1)]
    n = len(sample) / np.mean(sample.weights**2)  # the effective number of units
    density, least = _density_at_cutoff(sample, n), _least_bandwidth(sample)
    widest = max(-sample.x[0], sample.x[-1], least)
    span = np.clip(OUTLYING * np.median(np.abs(sample.x)), least, widest)
    pilot = _least_error(Window(sample, span, KERNELS["uniform"]), variables, kernel, n * density)
    window = Window(sample, np.clip(pilot, least, widest), kernel)
    return float(np.clip(_least_error(window, variables, kernel, n * density) * n ** RULES[rule], least, widest))


def kernel_constants(kernel: Kernel) -> tuple[float, float]:
    """Return the factors in a one-sided local quadratic slope's bias and variance. Both sides have the same."""
    nodes, steps = np.polynomial.legendre.leggauss(12)
    u = (nodes + 1) / 2
    terms, weights = powers(u, 2), kernel.weight(u)
    equivalent = np.linalg.solve((terms * weights * steps / 2) @ terms.T, terms * weights)[1]
    return float(steps / 2 @ (equivalent * u**3)), float(steps / 2 @ equivalent**2)


def _least_error(window: Window, variables: Sequence[Floats], kernel: Kernel, units_per_length: float) -> float:
    """Minimize h⁴B² + V/(n·h³), with B and V from the window's cubics. Lengths are in its bandwidths until the end."""
    bias_factor, variance_factor = kernel_constants(kernel)
    cubic_weights = window.linear_weights(change_in(3))
    squared_bias = variance = 0.0
    for variable in variables:
        values = variable[window.units]
        squares = window.residuals(values) ** 2
        # B's own variance keeps its square from vanishing by chance.
        squared_bias += bias_factor**2 * float((cubic_weights @ values) ** 2 + cubic_weights**2 @ squares)
        variance += variance_factor * sum(
            np.average(squares[side], weights=window.weights[side]) for side in window.sample.sides
        )
    if variance < 1e-20:
        return np.inf
    return float(
        window.bandwidth * (3 * variance / (4 * squared_bias * units_per_length * window.bandwidth)) ** (1 / 7)
    )


def _density_at_cutoff(sample: Sample, n: float) -> float:
    """Use Silverman's rule, widened if need be to reach across the gap at the cutoff."""
    x, split = sample.x, sample.sides[1].start
    spread = min(x.std(), (x[3 * len(x) // 4] - x[len(x) // 4]) / NORMAL_IQR)
    width = max(1.06 * spread * n**-0.2, x[split] - x[split - 1])
    near = slice(*np.searchsorted(x, np.array([-width, width]) * KERNELS["gaussian"].reach))
    return float(
        sample.weights[near] @ KERNELS["gaussian"].weight(x[near] / width) / (len(x) * width * np.sqrt(2 * np.pi))
    )


def _least_bandwidth(sample: Sample) -> float:
    """Return the distance to the first value beyond those that each side must keep."""
    left, right = np.split(sample.x[sample.firsts], [sample.distinct[0]])
    distances = []
    for values, units in ((-left[::-1], -sample.x[sample.sides[0]][::-1]), (right, sample.x[sample.sides[1]])):
        beyond = max(LEAST_VALUES, int(np.searchsorted(values, units[:LEAST_UNITS][-1], side="right")))
        distances.append(values[beyond] if beyond < len(values) else values[-1] * (1 + 1 / len(values)))
    return float(max(distances))
