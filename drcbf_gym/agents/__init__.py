"""Agents behind the filter. Names load on first use, since most of them import torch."""

from typing import TYPE_CHECKING

from drcbf_gym.loading import lazy_names

if TYPE_CHECKING:
    from drcbf_gym.agents.callback import SafetyCallback
    from drcbf_gym.agents.clf import CLFController
    from drcbf_gym.agents.layer import SafetyLayer
    from drcbf_gym.agents.replay import AppliedActionBuffer
    from drcbf_gym.agents.run import Run, load_run
    from drcbf_gym.agents.sb3_files import load_sb3_policy, load_vec_normalize
    from drcbf_gym.agents.seeds import train_seeds
    from drcbf_gym.agents.training import train

__all__ = [
    "AppliedActionBuffer",
    "CLFController",
    "Run",
    "SafetyCallback",
    "SafetyLayer",
    "load_run",
    "load_sb3_policy",
    "load_vec_normalize",
    "train",
    "train_seeds",
]

_MODULES = {
    "AppliedActionBuffer": "replay",
    "CLFController": "clf",
    "Run": "run",
    "SafetyCallback": "callback",
    "SafetyLayer": "layer",
    "load_run": "run",
    "load_sb3_policy": "sb3_files",
    "load_vec_normalize": "sb3_files",
    "train": "training",
    "train_seeds": "seeds",
}
__getattr__, __dir__ = lazy_names(
    __name__, {name: f"{__name__}.{module}:{name}" for name, module in _MODULES.items()}
)
