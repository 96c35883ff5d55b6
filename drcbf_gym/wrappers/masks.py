"""Action masks: which discrete actions the filter will pass unchanged in the next step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from drcbf_gym.envs.action_map import DiscreteMap
from drcbf_gym.filters import FilterResult, Status
from drcbf_gym.trusted.arrays import Array

METHOD = "action_masks"  # the name that sb3-contrib looks for

Decide = Callable[[Array], FilterResult]  # from proposed inputs to the filter's answer


class Mask:
    """The actions that the filter would apply in this step, for one proposal or another.

    A search for a plan may fail for an action, and yet find that same action as its correction of
    another. `decide` then proposes that other one, so each action that is allowed does pass. Since
    every proposal has an answer, at least one action is allowed.

    Args:
        action_map: The actions and their inputs.
        preview: Gives the filter's answer, and leaves no trace.
        batch_shape: () for one environment, or (rows,) for a batch.
    """

    def __init__(
        self, action_map: DiscreteMap, preview: Decide, batch_shape: tuple[int, ...]
    ) -> None:
        self._map, self._batch_shape, inputs = action_map, batch_shape, action_map.inputs
        results = [preview(np.tile(u, (*batch_shape, 1))) for u in inputs]
        # The axes are the proposal, the environment, and the action.
        answers = inputs[[action_map.nearest_rows(each.action) for each in results]]
        gives = (answers[:, :, None] == inputs).all(axis=-1)
        is_guaranteed = np.array([np.ravel(each.guaranteed) for each in results])
        gives &= (is_guaranteed | ~is_guaranteed.any(axis=0))[..., None]
        self._allowed = gives.any(axis=0)
        is_rerouted = self._allowed & ~np.diagonal(gives, axis1=0, axis2=2)
        self._proposals = np.where(is_rerouted, gives.argmax(axis=0), np.arange(len(inputs)))

    def flags(self, own_masks: Sequence[Any]) -> np.ndarray:
        """A row for each environment, with a flag for each value of each entry of an action.

        `own_masks` has each environment's own flags, or None. They hold too, unless they leave no
        safe action.
        """
        sizes, rows = self._map.sizes, []
        for allowed, own in zip(self._allowed, own_masks, strict=True):
            allowed = allowed.reshape(sizes)
            if own is not None:
                parts = np.split(np.ravel(own).astype(bool), np.cumsum(sizes)[:-1])
                is_valid = np.zeros(sizes, bool)
                is_valid[np.ix_(*parts)] = True
                allowed = allowed & is_valid if (allowed & is_valid).any() else allowed
            rows.append(np.concatenate(largest_product(allowed)))
        return np.array(rows)

    def decide(self, decide: Decide, proposed: np.ndarray) -> FilterResult:
        """The filter's answer to these actions, with the status that it has for them."""
        rows, inputs, shape = self._map.rows_of(proposed), self._map.inputs, self._batch_shape
        sent = self._proposals[np.arange(len(rows)), rows]
        action, status, guaranteed = decide(inputs[sent].reshape(*shape, -1))
        statuses = np.array(status, object, ndmin=1)
        is_same = (inputs[self._map.nearest_rows(action)] == inputs[rows]).all(axis=1)
        for k in np.flatnonzero(sent != rows):
            if statuses[k] in (Status.UNCHANGED, Status.CORRECTED, Status.ESCAPE):
                statuses[k] = Status.UNCHANGED if is_same[k] else Status.CORRECTED
        return FilterResult(action, statuses.reshape(shape)[()], guaranteed)


def largest_product(allowed: np.ndarray) -> list[np.ndarray]:
    """Flags for each axis, such that every combination of flagged values is allowed.

    A policy draws the entries of an action independently, so it can be given only such a product.
    One is grown greedily from each allowed action that no earlier one holds.
    """
    best, most, is_left = [], 0, allowed.copy()
    while is_left.any():
        start = np.unravel_index(is_left.argmax(), allowed.shape)
        flags = [np.arange(size) == i for size, i in zip(allowed.shape, start, strict=True)]
        for axis, size in enumerate(allowed.shape):
            flags[axis] = np.ones(size, bool)
            others = tuple(i for i in range(allowed.ndim) if i != axis)
            flags[axis] = allowed[np.ix_(*flags)].all(axis=others)
        is_left[np.ix_(*flags)] = False
        if (count := allowed[np.ix_(*flags)].size) > most:
            best, most = flags, count
    return best


def own_mask(env: Any) -> Any:
    """What an environment itself allows, or None if it does not say."""
    return env.get_wrapper_attr(METHOD)() if env.has_wrapper_attr(METHOD) else None
