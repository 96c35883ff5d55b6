"""The environment ids. They are registered by name, so nothing is loaded until one is made."""

import gymnasium as gym

# For each task, its environment and its natively batched form, if it has one.
_TASKS: dict[str, tuple[str, str | None]] = {
    "ACC-v0": ("drcbf_gym.envs.acc.env:CarEnv", "drcbf_gym.envs.acc.vector:CarVectorEnv"),
    "UAV-v0": ("drcbf_gym.envs.uav.quadrotor:QuadrotorEnv", None),
    "UAVArena-v0": ("drcbf_gym.envs.uav.quadrotor:ArenaEnv", None),
    "Quadrotor-v0": ("drcbf_gym.envs.uav.rotors:RotorEnv", None),
    "UAVPoint-v0": (
        "drcbf_gym.envs.uav.point:PointEnv",
        "drcbf_gym.envs.uav.vector:PointVectorEnv",
    ),
}


def register_envs() -> None:
    for name, (single, batched) in _TASKS.items():
        gym.register(f"DRCBF/{name}", single, vector_entry_point=batched)
        gym.register(
            f"DRCBF/Safe{name}",
            "drcbf_gym.wrappers.factory:make_safe_env",
            vector_entry_point=batched and "drcbf_gym.wrappers.factory:make_safe_vector_env",
            kwargs={"base": f"DRCBF/{name}"},
            # The wrapper does both jobs, and stays outermost, where its attributes are in reach.
            order_enforce=False,
            disable_env_checker=True,
        )
