"""Between an environment's actions and its model's inputs."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from numpy.typing import ArrayLike

from drcbf_gym.filters import Bounds
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.model.sets import magnitudes
from drcbf_gym.trusted.native.jit import MATRIX_IN, VECTOR_IN, VECTOR_OUT, entry_point

DISCRETE_SPACES = (Discrete, MultiDiscrete, MultiBinary)


class ActionMap:
    """Sends the ends of the action space to `limits`, and its centre to `rest`, by straight lines.

    An entry with an infinite end on either side is left as it is.

    Args:
        space: The action space, a Box.
        limits: The inputs at its ends.
        rest: The input at its centre. Without it the map is affine.
    """

    farthest = np.inf  # the most that a correction counts for
    idle: Any = 0  # an action that is sure to have an input

    def __init__(self, space: Any, limits: Bounds, rest: ArrayLike | None = None) -> None:
        self.shape, self.dtype = space.shape, space.dtype
        low, high = (end.astype(np.float64).ravel() for end in (space.low, space.high))
        scaled = np.isfinite(high - low) & np.isfinite(limits.high - limits.low)
        ends = [np.where(scaled, *pair) for pair in ((low, -1), (high, 1))]
        reach = [np.where(scaled, *pair) for pair in ((limits.low, -1), (limits.high, 1))]
        if (ends[0] == ends[1]).any() or (reach[0] == reach[1]).any():
            raise ValueError(
                "An action or an input has the same lowest and highest value, so there is no map "
                "between them. Leave that entry out, or give it a range."
            )
        centre, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        rest = (reach[0] + reach[1]) / 2 if rest is None else np.asarray(rest, np.float64)
        down, up = (rest - reach[0]) / half, (reach[1] - rest) / half
        # The inputs that the environment can really apply.
        self.reachable = Bounds(np.where(scaled, reach[0], low), np.where(scaled, reach[1], high))
        least, most = self.reachable.low, self.reachable.high
        self._forward = np.array([centre, rest, down, up, low, high, least, most])
        self._backward = np.array([rest, centre, 1 / down, 1 / up, least, most, low, high])
        # How far an input can move when its action is rounded to the space's dtype.
        sizes = np.where(scaled, np.maximum(-low, high), magnitudes(limits))
        self.rounding = np.finfo(self.dtype).eps / 2 * sizes * np.maximum(down, up)

    def fits(self, space: Any) -> bool:
        """Whether this is the map of that action space."""
        return np.array_equal([space.low.ravel(), space.high.ravel()], self._forward[4:6])

    def checked(self, actions: Any, *batch: int) -> np.ndarray:
        """A copy of one action, or of a batch of them, in the space's dtype."""
        try:
            copy = np.array(actions, dtype=self.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The action is not an array of numbers ({error}).") from error
        if copy.shape != batch + self.shape:
            raise ValueError(f"The action has shape {copy.shape}. Pass shape {batch + self.shape}.")
        return copy

    def to_inputs(self, actions: np.ndarray) -> Array:
        """Flat: the entries of one action, or of several in a row."""
        return _mapped(self._forward, actions)

    def to_actions(self, inputs: Array) -> np.ndarray:
        """Flat too, in the space's dtype."""
        return _mapped(self._backward, inputs).astype(self.dtype)


class DiscreteMap(ActionMap):
    """For one of the `DISCRETE_SPACES`, whose i-th action applies row i of `inputs`.

    Attributes:
        actions: All the actions, as `listed` orders them.
        sizes: How many values each entry of an action has.
        no_action: A number that no entry of an action can be.
    """

    farthest = 1.0

    def __init__(self, space: Any, inputs: Array, limits: Bounds) -> None:
        self.shape, self.dtype, self.inputs = space.shape, space.dtype, inputs
        self.reachable, self.rounding = limits, np.zeros(len(limits))
        self._first, self.sizes = _ranges(space)
        if len(inputs) != (count := math.prod(self.sizes)):
            order = ", in the order of itertools.product" if self.shape else ""
            raise ValueError(
                f"The action space is {space}, but `actions` has {len(inputs)} rows. Give the "
                f"input of each of its {count} actions{order}."
            )
        self.actions = listed(space)
        self.idle, self.no_action = self.actions[0], min(int(self._first.min()), 0) - 1

    def checked(self, actions: Any, *batch: int) -> Any:
        given = np.asarray(actions)
        if given.shape != batch + self.shape:
            raise ValueError(
                f"The action has shape {given.shape}. Pass shape {batch + self.shape}."
            )
        first, last = self.actions[0], self.actions[-1]
        if given.dtype.kind not in "iuf" + "b" * bool(self.shape) or not np.all(
            (first <= given) & (given <= last) & (np.round(given) == given)
        ):
            numbers = "whole numbers" if self.shape else "a whole number"
            raise ValueError(
                f"The action is {actions!r:.80}. Pass {numbers} from {first} to {last}."
            )
        return given.astype(self.dtype)[()]

    def rows_of(self, actions: np.ndarray) -> np.ndarray:
        """Flat: the place in `inputs` of one action, or of each of several."""
        entries = np.asarray(actions, np.int64).reshape(-1, len(self.sizes)) - self._first
        return np.ravel_multi_index(tuple(entries.T), self.sizes)

    def nearest_rows(self, inputs: Array) -> np.ndarray:
        rows = np.reshape(inputs, (-1, 1, self.inputs.shape[1]))
        return np.abs(rows - self.inputs).sum(axis=2).argmin(axis=1)

    def to_inputs(self, actions: np.ndarray) -> Array:
        return self.inputs[self.rows_of(actions)].ravel()

    def to_actions(self, inputs: Array) -> np.ndarray:
        return self.actions[self.nearest_rows(inputs)].ravel()


def listed(space: Any) -> np.ndarray:
    """Each action of a discrete space. An action's last entry changes fastest."""
    first, sizes = _ranges(space)
    entries = first + np.indices(sizes).reshape(len(sizes), -1).T
    return entries.reshape(-1, *space.shape).astype(space.dtype)


def _ranges(space: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """For each entry of an action, its least value and its number of values."""
    if isinstance(space, MultiBinary):
        space = MultiDiscrete(np.full(space.shape, 2))
    sizes = space.n if isinstance(space, Discrete) else space.nvec
    return np.ravel(space.start).astype(np.int64), tuple(np.ravel(sizes).tolist())


def _mapped(table: Array, values: Any) -> Array:
    values = np.asarray(values, np.float64, "C").ravel()
    results = np.empty(len(values))
    _bend()(table, values, results)
    return results


@entry_point(MATRIX_IN, VECTOR_IN, VECTOR_OUT, brief=True)
def _bend(table: Array, values: Array, results: Array) -> None:
    knee, image, down, up, low, high, least, most = table
    for k in range(len(values)):
        j = k % len(knee)
        offset = values[k] - knee[j]
        results[k] = image[j] + offset * (down[j] if offset < 0 else up[j])
        if low[j] <= values[k] <= high[j]:  # rounding must not carry it out of range
            results[k] = min(max(results[k], least[j]), most[j])
