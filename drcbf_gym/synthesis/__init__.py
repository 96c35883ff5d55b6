"""From equations and constraints to a filter that is proved: `design`, `tune` and `certify`."""

from drcbf_gym.synthesis.certify import certify
from drcbf_gym.synthesis.design import design
from drcbf_gym.synthesis.tune import tune

__all__ = ["certify", "design", "tune"]
