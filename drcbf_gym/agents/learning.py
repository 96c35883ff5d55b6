"""One stretch of learning, from a new model or a checkpoint to the last step or a signal."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import (
    HumanOutputFormat,
    KVWriter,
    Logger,
    TensorBoardOutputFormat,
)
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch.utils.tensorboard import SummaryWriter

from drcbf_gym.agents import archive, folder
from drcbf_gym.agents.callback import SafetyCallback
from drcbf_gym.agents.console import Interrupts, progress_bar
from drcbf_gym.agents.curves import point_of
from drcbf_gym.agents.settings import Settings
from drcbf_gym.storage import write_json

_LOG_EVERY = 1000  # steps; SB3 would log off-policy agents by episodes, which can be very long
_CURVE_POINTS = 200


class Stop(Exception):
    """Leaves SB3's loop."""


class Gate(VecEnvWrapper):
    """Raises `Stop` in place of a step, once `is_shut()`.

    A callback can only stop training after a step, and SB3 then drops that step's transition.
    """

    def __init__(self, envs: VecEnv) -> None:
        super().__init__(envs)
        self.is_shut: Callable[[], bool] = lambda: False

    def step_async(self, actions: np.ndarray) -> None:
        if self.is_shut():
            raise Stop
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        return self.venv.step_wait()

    def reset(self) -> Any:
        return self.venv.reset()


class FitLastRollout(BaseCallback):
    """Makes PPO's last rollout end at `total` steps, so that PPO learns from every step.

    It is between a half and one and a half of the usual length, unless fewer steps are left: an
    update on a handful of steps would be noise.
    """

    model: Any

    def __init__(self, total: int, usual: int) -> None:
        super().__init__()
        self.total, self.usual = total, usual

    def _plan(self) -> None:
        left = (self.total - self.model.num_timesteps) // self.model.n_envs
        self.model.n_steps = left if 0 < left < 1.5 * self.usual else self.usual

    _on_training_start = _on_rollout_end = _plan

    def _on_rollout_start(self) -> None:
        # SB3 has read the length by now, so checkpoints can have the usual one again.
        length, self.model.n_steps = self.model.n_steps, self.usual
        if self.model.rollout_buffer.buffer_size != length:
            self.model.rollout_buffer.buffer_size = length
            self.model.rollout_buffer.reset()

    def _on_step(self) -> bool:
        return True


class Learning(SafetyCallback):
    """Counts as its base does, and keeps the run folder and the progress bar up to date."""

    def __init__(
        self,
        out: Path,
        settings: Settings,
        model: BaseAlgorithm,
        filter_members: dict[str, bytes],
        saved: dict[str, Any] | None,
    ) -> None:
        super().__init__()
        self.model, self._out, self._settings = model, out, settings
        self._stored_settings = folder.settings_json(settings)
        self._filter_members = filter_members
        self._started = time.monotonic() - (saved["seconds"] if saved else 0.0)
        if saved:
            self._tally.restore(saved["tally"])
        self._curve = (saved or {}).get("curve") or [point_of(self._tally)]
        self._saved_steps = self._logged_steps = self._tally.steps
        self._saved_violations = self._tally.violations
        self.saved_summary: dict[str, Any] = {}
        self._show: Callable[[int, int | None], None] = lambda *_: None

    def learn(self, gate: Gate, callbacks: Sequence[BaseCallback], progress: bool) -> int | None:
        """Train and save. Returns the signal that cut it short, if one did."""
        model, total = self.model, self._settings.steps
        interrupts = Interrupts()
        with interrupts.deferred():
            write_json(self._out / archive.SETTINGS, self._stored_settings)
            gate.is_shut = lambda: bool(interrupts.signal) or model.num_timesteps >= total
            if model.num_timesteps < total:
                with (
                    closing(self._new_logger()) as logger,
                    progress_bar(total, "steps", progress, self._tally.steps) as self._show,
                ):
                    model.set_logger(logger)
                    self._seed()
                    self._learn_until_stopped(callbacks)
            self._save()
        return interrupts.signal

    def _learn_until_stopped(self, callbacks: Sequence[BaseCallback]) -> None:
        model, total = self.model, self._settings.steps
        fit = [FitLastRollout(total, model.n_steps)] if isinstance(model, OnPolicyAlgorithm) else []
        try:
            model.learn(
                total - model.num_timesteps,
                callback=[*fit, self, *callbacks],
                log_interval=1 if fit else sys.maxsize,
                reset_num_timesteps=False,
            )
        except Stop:
            for callback in (self, *callbacks):
                callback.on_training_end()

    def _run_summary(self) -> dict[str, Any]:
        settings = self._settings
        return archive.HEADER | {
            "env_id": settings.env_id,
            "algo": settings.algo,
            "method": settings.method,
            "seed": settings.seed,
            "finished": self._tally.steps >= settings.steps,
            "planned_steps": settings.steps,
            **self.summary(),
            "seconds": round(time.monotonic() - self._started, 2),
        }

    def _seed(self) -> None:
        # SB3 gives env i the seed + i, so runs with neighbouring seeds would share episodes, and a
        # resumed run would meet its first ones again.
        entropy = np.random.SeedSequence([self._settings.seed, self.model.num_timesteps])
        self.model.set_random_seed(int(entropy.generate_state(1)[0]) // 2)

    def _new_logger(self) -> Logger:
        logs = str(self._out / archive.LOGS)
        outputs: list[KVWriter] = [_TensorBoard(logs, self.model.num_timesteps)]
        if self.model.verbose:
            outputs.append(HumanOutputFormat(sys.stdout))
        return Logger(logs, outputs)

    def _on_step(self) -> bool:
        super()._on_step()
        tally = self._tally
        is_measured = tally.steps_unmeasured < tally.env_steps
        self._show(tally.steps, tally.violations if is_measured else None)
        if (tally.steps - self._curve[-1][0]) * _CURVE_POINTS >= self._settings.steps:
            self._curve.append(point_of(tally))
        due = self._tally.steps - self._logged_steps >= _LOG_EVERY
        if due and not isinstance(self.model, OnPolicyAlgorithm):
            self._logged_steps = self._tally.steps
            self._record()
            self.model.dump_logs()
        return True

    def _on_rollout_start(self) -> None:
        # Here every step so far has been stored and learnt from.
        due = self._tally.steps - self._saved_steps >= self._settings.checkpoint_every
        first_violation = self._tally.violations and not self._saved_violations
        if due or first_violation:
            self._save()

    def _save(self) -> None:
        if not all(weights.isfinite().all() for weights in self.model.policy.parameters()):
            raise ValueError(
                f"The policy's weights are no longer finite after {self._tally.steps:,} steps, so "
                "it was not saved. Lower the learning rate, and check the rewards for NaN."
            )
        summary = self.saved_summary = self._run_summary()
        progress = {"seconds": summary["seconds"], "tally": self._tally.state()}
        if self._curve[-1][0] < self._tally.steps:
            self._curve.append(point_of(self._tally))
        try:
            folder.save(
                self._out,
                self.model,
                self._stored_settings,
                self._filter_members | {archive.CURVE_MEMBER: json.dumps(self._curve).encode()},
                progress,
                summary,
            )
        except OSError as error:
            raise OSError(
                f"Cannot write {error.filename or self._out}: {error.strerror or error}. The last "
                "checkpoint, if there is one, is whole. Make room, and continue with: "
                f"{archive.resume_command(self._out)}"
            ) from error
        self._saved_steps, self._saved_violations = self._tally.steps, self._tally.violations


class _TensorBoard(TensorBoardOutputFormat):
    """Hides what a killed process logged after the checkpoint at `steps`."""

    def __init__(self, logs: str, steps: int) -> None:
        self.writer = SummaryWriter(logs, purge_step=steps + 1)
        self._is_closed = False
