"""Plants, barriers, filters and their proofs. Nothing here knows about Gymnasium."""

from drcbf_gym.safety.backup.escape import Escape
from drcbf_gym.safety.barriers import HOCBF, KDRCBF, RDRCBF, Barrier
from drcbf_gym.safety.baselines.barriers import ISSfCBF, RobustCBF
from drcbf_gym.safety.baselines.observer import ObservedSystem, Observer, ObserverCBF
from drcbf_gym.safety.design import design
from drcbf_gym.safety.filter import SafetyFilter
from drcbf_gym.safety.filter_file import load_filter
from drcbf_gym.safety.gains import BrakingCurve, optimal_k
from drcbf_gym.safety.interface import Filter, FilterResult, Status
from drcbf_gym.safety.proof.certify import Certificate, certify
from drcbf_gym.safety.proof.tune import tune
from drcbf_gym.safety.sets import Ball, Bounds
from drcbf_gym.safety.shield import Shield, Verdict
from drcbf_gym.safety.system import System

__all__ = [
    "HOCBF",
    "KDRCBF",
    "RDRCBF",
    "Ball",
    "Barrier",
    "Bounds",
    "BrakingCurve",
    "Certificate",
    "Escape",
    "Filter",
    "FilterResult",
    "ISSfCBF",
    "ObservedSystem",
    "Observer",
    "ObserverCBF",
    "RobustCBF",
    "SafetyFilter",
    "Shield",
    "Status",
    "System",
    "Verdict",
    "certify",
    "design",
    "load_filter",
    "optimal_k",
    "tune",
]
