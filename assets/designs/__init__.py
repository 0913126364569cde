"""The designs that a study can name."""

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.designs.comonotone import Comonotone
from dagster_quasi.assets.designs.copula import Copula
from dagster_quasi.assets.designs.kink import Kink
from dagster_quasi.assets.designs.qps import QPS

DESIGNS: dict[str, type[Design]] = {
    "qps": QPS,
    "comonotone": Comonotone,
    "copula": Copula,
    "kink": Kink,
}
