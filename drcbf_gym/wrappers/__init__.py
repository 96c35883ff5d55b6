"""Wrappers that put a safety filter between a policy and an environment, and watch its model."""

from typing import TYPE_CHECKING

from drcbf_gym.loading import lazy_names
from drcbf_gym.trusted.errors import ModelMismatchError, SafetyWarning
from drcbf_gym.wrappers.conversion import let_text_pass
from drcbf_gym.wrappers.factory import make_env
from drcbf_gym.wrappers.model_error import ModelError, estimate_model_error
from drcbf_gym.wrappers.single import CostStep, DRCBFWrapper
from drcbf_gym.wrappers.vector import DRCBFVectorWrapper, VectorCostStep

if TYPE_CHECKING:
    # PettingZoo is optional, so `import *` must leave this one out.
    from drcbf_gym.wrappers.parallel import DRCBFParallelWrapper as DRCBFParallelWrapper
    from drcbf_gym.wrappers.vec_env import DRCBFVecEnv

__all__ = [
    "CostStep",
    "DRCBFVecEnv",
    "DRCBFVectorWrapper",
    "DRCBFWrapper",
    "ModelError",
    "ModelMismatchError",
    "SafetyWarning",
    "VectorCostStep",
    "estimate_model_error",
    "make_env",
]

let_text_pass()

# One loads torch, and the other PettingZoo.
__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "DRCBFVecEnv": f"{__name__}.vec_env:DRCBFVecEnv",
        "DRCBFParallelWrapper": f"{__name__}.parallel:DRCBFParallelWrapper",
    },
)
