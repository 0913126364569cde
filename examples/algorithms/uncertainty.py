"""How unsure the bandits are of each arm's mean: more so far from the centre of their past data."""

import numpy as np


def untreated(units):
    return 0.3 * np.sqrt(1 + units["x1"] ** 2)


def treated(units):
    return 0.3 * np.sqrt(1 + units["x2"] ** 2)
