"""Gymnasium environments with disturbed dynamics, and how any environment describes itself."""

from drcbf_gym.envs.action_map import ActionMap
from drcbf_gym.envs.drive_cycles import DriveCycle, load_drive_cycle
from drcbf_gym.envs.task import Attack, Channel, SafetyTask

__all__ = ["ActionMap", "Attack", "Channel", "DriveCycle", "SafetyTask", "load_drive_cycle"]
