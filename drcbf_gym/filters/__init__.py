"""The filters, and the classes that they are built from."""

from drcbf_gym.filters.backup_filter import BackupFilter
from drcbf_gym.filters.loading import load_filter
from drcbf_gym.filters.observer import ObservedSystem, Observer, ObserverCBF
from drcbf_gym.filters.qp_filter import SafetyFilter
from drcbf_gym.trusted.barrier.barriers import HOCBF, KDRCBF, RDRCBF, Barrier
from drcbf_gym.trusted.barrier.baselines import ISSfCBF, RobustCBF
from drcbf_gym.trusted.barrier.escape import Escape
from drcbf_gym.trusted.barrier.gains import BrakingCurve, optimal_k
from drcbf_gym.trusted.model.moving import Moving
from drcbf_gym.trusted.model.passive import unless_at_rest
from drcbf_gym.trusted.model.sets import Ball, Bounds
from drcbf_gym.trusted.model.system import System
from drcbf_gym.trusted.shield.certificate import Certificate
from drcbf_gym.trusted.shield.filter import Filter
from drcbf_gym.trusted.shield.session import FilterResult, Session, Status
from drcbf_gym.trusted.shield.shield import Shield, Verdict

__all__ = [
    "HOCBF",
    "KDRCBF",
    "RDRCBF",
    "BackupFilter",
    "Ball",
    "Barrier",
    "Bounds",
    "BrakingCurve",
    "Certificate",
    "Escape",
    "Filter",
    "FilterResult",
    "ISSfCBF",
    "Moving",
    "ObservedSystem",
    "Observer",
    "ObserverCBF",
    "RobustCBF",
    "SafetyFilter",
    "Session",
    "Shield",
    "Status",
    "System",
    "Verdict",
    "load_filter",
    "optimal_k",
    "unless_at_rest",
]
