"""A short run of the soundness fuzzer. `scripts/fuzz.py` makes long ones."""

from collections import Counter

from hypothesis import given, settings

from tests.fuzz.models import models
from tests.fuzz.soundness import check


def test_no_random_model_gets_a_false_guarantee():
    counts = Counter()

    @settings(max_examples=80)
    @given(models())
    def run(model):
        counts.update(check(model))

    run()
    assert counts["models_with_guarantees"] >= 25 and counts["guaranteed_steps"] > 1000
