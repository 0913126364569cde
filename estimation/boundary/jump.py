"""The bias-corrected jump: each side's linear intercept, less the bias that a quadratic measures."""

from functools import cached_property

import numpy as np

from dagster_quasi.estimation.boundary.sides import Pair, Sides
from dagster_quasi.estimation.boundary.windows import Windows
from dagster_quasi.estimation.inference.sample import Codes, Floats
from dagster_quasi.estimation.spill import release


class Jump:
    """The jump is Σ weight·value over `rows`, for any variable."""

    def __init__(self, sides: Sides, windows: Windows) -> None:
        self.sides, self.windows = sides, windows
        self._fits = [(side.fit(1, windows.line), side.fit(2, windows.curve)) for side in sides]
        self._pulls = [
            (line.pull(0, curve.window, sign), curve.pull(2, factor=-sign * line.bias(0)))
            for sign, (line, curve) in zip((1, -1), self._fits, strict=True)
        ]

    @cached_property
    def rows(self) -> Codes:
        return self.sides.rows(self.windows.widest)

    @cached_property
    def weights(self) -> list[Floats]:
        return [curve.weights(*pulls) for (_, curve), pulls in zip(self._fits, self._pulls, strict=True)]

    def size(self, values: Pair) -> float:
        centre = values[0][0]  # the weights add to 0, and a large common level would cost digits
        return float(sum(each @ (own[: len(each)] - centre) for each, own in zip(self.weights, values, strict=True)))

    def measure(self, values: Pair) -> tuple[float, Floats, float]:
        """Return the jump, each of `rows`' part in its error, and the deviation of the quadratics' HC3 residuals."""
        terms, start = np.empty(sum(side.count(self.windows.widest) for side in self.sides)), 0
        size, total, squares = float(values[0][0] - values[1][0]), 0.0, 0.0
        for side, (line, curve), pulls, own in zip(self.sides, self._fits, self._pulls, values, strict=True):
            variable = side.moments.of(own, 2, level=own[0])
            intercept = line.coefficients(variable)[0] - line.bias(0) * curve.coefficients(variable)[2]
            size += float(intercept if side is self.sides.above else -intercept)
            for part, errors, weights in curve.errors(variable, *pulls):
                np.multiply(weights, errors, out=terms[start:][part])
                total, squares = total + errors.sum(), squares + float(errors.dot(errors))
            start += max(line.count, curve.count)
            release()
        return size, terms, float(np.sqrt(max(squares / len(terms) - (total / len(terms)) ** 2, 0)))

    def curves(self, values: Pair) -> list[Floats]:
        """Return each side's bias-corrected curve as coefficients of 1, a and a². Their gap at 0 is the jump."""
        curves = []
        for side, (line, curve), own in zip(self.sides, self._fits, values, strict=True):
            variable = side.moments.of(own, 2)
            bend = curve.coefficients(variable)[2]
            slopes = line.coefficients(variable) - bend * np.array([line.bias(0), line.bias(1)])
            curves.append(np.append(slopes, bend))
        return curves
