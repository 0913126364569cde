"""The bias-corrected jump: each side's linear intercept, less the bias that a quadratic measures."""

import numpy as np

from dagster_quasi.estimation.boundary.sides import Pair, Sides
from dagster_quasi.estimation.boundary.windows import Windows
from dagster_quasi.estimation.inference.sample import Floats


class Jump:
    """The jump is Σ weight·value over `rows`, for any variable."""

    def __init__(self, sides: Sides, windows: Windows) -> None:
        self.sides, self.windows, self.rows = sides, windows, sides.rows(windows.widest)
        self._fits = [(side.fit(1, windows.line), side.fit(2, windows.curve)) for side in sides]
        self.weights: list[Floats] = []
        for sign, (line, curve) in zip((1, -1), self._fits, strict=True):
            weights = np.zeros(max(line.count, curve.count))
            weights[: line.count] = sign * line.weights(0)
            weights[: curve.count] -= sign * line.bias(0) * curve.weights(2)
            self.weights.append(weights)

    def size(self, values: Pair) -> float:
        centre = values[0][0]  # the weights add to 0, and a large common level would cost digits
        return float(sum(each @ (own[: len(each)] - centre) for each, own in zip(self.weights, values, strict=True)))

    def errors(self, values: Pair) -> Floats:
        """Return the quadratics' HC3 residuals for `rows`."""
        parts = zip(self._fits, values, self.weights, strict=True)
        return np.concatenate([curve.errors(own[: len(each)] - own[0], len(each)) for (_, curve), own, each in parts])

    def curves(self, values: Pair) -> list[Floats]:
        """Return each side's bias-corrected curve as coefficients of 1, a and a². Their gap at 0 is the jump."""
        curves = []
        for (line, curve), own in zip(self._fits, values, strict=True):
            bend = curve.coefficients(own)[2]
            curves.append(np.append(line.coefficients(own) - bend * np.array([line.bias(0), line.bias(1)]), bend))
        return curves
