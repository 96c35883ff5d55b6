"""A short run of the soundness fuzzer. `scripts/fuzz.py` makes long ones."""

from collections import Counter

from hypothesis import Phase, given, settings

from scripts.fuzzer.loops import check_loop
from scripts.fuzzer.models import models
from scripts.fuzzer.soundness import check
from scripts.fuzzer.tubes import check_tubes

UNSHRUNK = [Phase.generate]  # shrinking a model that fails takes many minutes


def test_no_random_model_gets_a_false_guarantee():
    counts = Counter()

    @settings(phases=UNSHRUNK, max_examples=80)
    @given(models())
    def run(model):
        counts.update(check(model))

    run()
    assert counts["models_with_guarantees"] >= 25 and counts["guaranteed_steps"] > 1000


def test_nor_does_one_under_noise_delay_and_parameters():
    counts = Counter()

    @settings(phases=UNSHRUNK, max_examples=25)
    @given(models())
    def run(model):
        counts.update(check_loop(model))

    run()
    assert counts["models_with_guarantees"] >= 5 and counts["guaranteed_steps"] > 200


def test_no_trajectory_of_a_random_model_leaves_its_tube():
    counts = Counter()

    @settings(phases=UNSHRUNK, max_examples=40)
    @given(models())
    def run(model):
        counts.update(check_tubes(model))

    run()
    assert counts["models_with_tubes"] >= 12 and counts["steps_in_tubes"] > 500
