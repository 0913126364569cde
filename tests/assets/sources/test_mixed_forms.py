"""A random table in a random mix of forms reads back equal, or is refused, or warns. Set QUASI_FILES for a long run."""

import os
from collections import Counter

import pytest

from support.messy_files import judge, make_case

FILES = int(os.environ.get("QUASI_FILES", 40))


@pytest.mark.system
def test_no_file_is_misread_in_silence():
    verdicts = {seed: judge(make_case(seed)) for seed in range(FILES)}
    counts = Counter(verdicts.values())
    print(counts)
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.startswith("other")} == {}
    assert counts["equal"] > FILES / 2  # refusing everything is no way to pass
