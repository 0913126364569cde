import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Runs made by tests must never reach a developer's own Dagster instance.
os.environ.pop("DAGSTER_HOME", None)
os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"
# Tests start the command hundreds of times, and it would compile the package anew each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(20_000)  # as the command does


def pytest_collection_modifyitems(items):
    """Start with the slowest tests, so that the workers finish together."""
    folders = [Path(__file__).parent / name for name in ("pipelines", "assets")]
    items.sort(key=lambda item: [not item.path.is_relative_to(folder) for folder in folders])


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real public data, which isn't part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("QUASI_REFERENCE_DATA", default)).resolve()
    if not folder.is_dir():
        reason = "the reference data are absent: set QUASI_REFERENCE_DATA (see docs/validation.md)"
        (pytest.fail if os.environ.get("QUASI_REQUIRE_ALL_TESTS") else pytest.skip)(reason)
    return folder
