"""The safety filter as a torch module."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from drcbf_gym.filters import Filter, FilterResult
from drcbf_gym.trusted.model.parameters import Values
from drcbf_gym.trusted.model.system import input_limits
from drcbf_gym.trusted.shield.session import SOLVED, Status
from drcbf_gym.wrappers import SafetyWarning

_NOT_RECORDED = (
    "SafetyLayer runs outside torch, so a trace or an export would freeze this one answer as a "
    "constant. Export the network alone, save the filter with its save method, and apply it after."
)


class SafetyLayer(nn.Module):
    """`layer(x, u)` is `safety(x, u).action` as a tensor that is differentiable in u.

    The gradient is exact. It is that of the projection onto the constraints and limits that are
    active at the action, and zero where the action is the escape manoeuvre. For a `tight` filter it
    is a finite difference instead. The state is treated as a constant, and gets no gradient.

    x is (..., states) and u is (..., inputs), in the system's units. The result has u's shape,
    device and dtype, which is float32 or float64. The filter itself runs in float64 on the CPU.
    `parameters` are as for the filter, and may be tensors.
    """

    def __init__(self, safety: Filter) -> None:
        super().__init__()
        if not isinstance(safety, Filter):
            raise TypeError(
                f"safety must be a SafetyFilter, not {safety!r}. "
                "A wrapped environment has its own as safety_filter."
            )
        if safety.remembers:
            raise TypeError(
                f"This filter needs {safety.remembers}, which a layer does not keep. Use it in a "
                "wrapper, or get a DRCBF with no delay for the layer from `tune`."
            )
        self.safety = safety
        self._has_warned = False

    @property
    def _harmless(self) -> frozenset[Status]:
        """On an estimate, an action can meet every constraint from a state that is not safe."""
        return (
            frozenset()
            if self.safety.noise or self.safety.system.has_inexact_parameters
            else SOLVED
        )

    def forward(self, x: Tensor | ArrayLike, u: Tensor, parameters: Values = None) -> Tensor:
        """The filtered actions. The first that is only a best effort gives a `SafetyWarning`."""
        action, status, guaranteed = self.filter(x, u, parameters)
        if not self._has_warned and (unsafe := {*status[~guaranteed].flat} - self._harmless):
            self._has_warned = True
            warnings.warn(
                f"The filter's status is {min(unsafe)} at a state given to SafetyLayer, so that "
                "action is a best effort and not guaranteed. layer.filter(x, u) tells which.",
                SafetyWarning,
                stacklevel=4,
            )
        return action

    def filter(
        self, x: Tensor | ArrayLike, u: Tensor, parameters: Values = None
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The filtered actions, with an array of their statuses and one of their guarantees."""
        if torch.jit.is_tracing() or getattr(torch.compiler, "is_exporting", bool)():
            raise RuntimeError(_NOT_RECORDED)
        if not isinstance(u, Tensor) or u.dtype not in (torch.float32, torch.float64):
            kind = u.dtype if isinstance(u, Tensor) else type(u).__name__
            raise TypeError(
                f"u must be a float32 or float64 tensor, not {kind}: the filter's reserve covers "
                "no coarser rounding. Convert it with torch.as_tensor(u, dtype=torch.float32)."
            )
        states, proposals = _as_array(x), _as_array(u)
        batch = proposals.shape[:-1]
        if 0 in (states.ndim, proposals.ndim) or states.shape[:-1] != batch:
            raise ValueError(
                f"x has shape {states.shape} and u has shape {proposals.shape}. Give one action "
                "for each state, as (..., states) and (..., inputs)."
            )
        states, proposals = (each.reshape(-1, each.shape[-1]) for each in (states, proposals))
        values = {name: _as_array(value) for name, value in (parameters or {}).items()}
        values = {k: v.reshape(-1, v.shape[-1]) if v.ndim > 2 else v for k, v in values.items()}
        given = {"parameters": values} if values else {}
        result = self.safety(states, proposals, **given)
        action = self._rounded(result, u)
        if u.requires_grad and torch.is_grad_enabled():
            jacobian = self.safety.jacobian(states, proposals, result, **given)
            slopes = torch.from_numpy(jacobian).to(u.dtype).to(u.device)
            # The added term is zero, so the value is the filter's own and the slope is J.
            nothing = (u - u.detach()).reshape(*action.shape, 1)
            action = action + (slopes @ nothing).squeeze(-1)
        statuses, guarantees = result.status.reshape(batch), result.guaranteed.reshape(batch)
        return action.reshape(u.shape), statuses, guarantees

    def _rounded(self, result: FilterResult, like: Tensor) -> Tensor:
        action: np.ndarray = result.action
        if like.dtype is torch.float32:  # rounding must not carry an action past its limit
            limits, action = input_limits(self.safety.system), action.astype(np.float32)
            action = np.where(action > limits.high, np.nextafter(action, -np.inf), action)
            action = np.where(action < limits.low, np.nextafter(action, np.inf), action)
        return torch.from_numpy(action).to(like)

    def extra_repr(self) -> str:
        return repr(self.safety)


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double()
    return np.asarray(values, np.float64, "C")
