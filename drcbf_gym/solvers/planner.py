"""The planner that a backup filter's sessions use."""

import math
import threading
from typing import Any

import numpy as np

from drcbf_gym.solvers import plan_search
from drcbf_gym.solvers.braking import new_braking
from drcbf_gym.solvers.contact import new_contact
from drcbf_gym.solvers.draft import Drafts, new_draft
from drcbf_gym.solvers.effort import charge_for
from drcbf_gym.solvers.offers import Search
from drcbf_gym.solvers.planner_model import PlannerModel
from drcbf_gym.solvers.stages import new_ilqr, new_trajectory
from drcbf_gym.solvers.threads import in_threads
from drcbf_gym.solvers.tracking import new_tracking
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.tube.loop import PlanLoops, new_loop
from drcbf_gym.trusted.tube.model import CompiledModel
from drcbf_gym.trusted.tube.plan import new_plan, tube_state
from drcbf_gym.trusted.tube.verifier import new_verifier, offer


def new_search(
    model: CompiledModel, programs: PlannerModel, tuning: Any, tightening: Array | None = None
) -> Search:
    """`tightening` is that of staying at rest. Without it, the search starts with none."""
    both, rests = model.n + model.m, np.array(tuning.rests, np.float64)
    rests[:, np.flatnonzero(model.is_unread)] = 0
    ilqr = new_ilqr(
        model,
        programs,
        np.array(tuning.scales[both:], np.float64),
        np.where(np.isin(range(both), tuning.anchors), rests[0], np.nan),
    )
    trim = np.zeros(model.n) if tuning.trim is None else np.array(tuning.trim, np.float64)
    tracking = new_tracking(ilqr, np.array(tuning.weights, np.float64), trim)
    return Search(
        model=model,
        ilqr=ilqr,
        tracking=tracking,
        braking=new_braking(tracking),
        has_home=False,
        verifier=new_verifier(model),
        offer=offer.address,
        contact=new_contact(ilqr, programs),
        rests=rests,
        usual_tightening=np.zeros((model.steps + 1, both)) if tightening is None else tightening,
        candidate=new_trajectory(model),
        finished=new_trajectory(model),
        plan=new_plan(model),
        stand_in=new_loop(model),
        outcome=0,
        proposal=np.zeros(model.m),
        target=np.zeros(model.m),
        fallback=np.zeros(model.m),
        rest=np.zeros(both),
        exposed_rest=np.zeros(both),
        offset=np.zeros(model.n),
        carry=np.zeros(model.carries),
    )


def stay_at(search: Search, programs: PlannerModel, rest: Array) -> int:
    """The verifier's outcome for the plan of staying at a rest point, which `search` then holds."""
    model, loop = search.model, search.stand_in
    loop.state[:] = tube_state(model, rest, rest[model.n :])
    loop.parameters[:] = model.typical_parameters
    search.ilqr.counts[:] = 0
    outcome = plan_search.plan_to_stay()(search, loop, np.ascontiguousarray(rest, np.float64))
    charge_for(model, programs, search.ilqr.counts)
    return outcome


class Workspaces(threading.local):
    """Each thread's own `Search`, for each compiled model of one filter."""

    def __init__(self, programs: PlannerModel, tuning: Any, tightening: Array) -> None:
        self._arguments = programs, tuning, tightening
        self._searches: dict[CompiledModel, Search] = {}

    def search_for(self, model: CompiledModel) -> Search:
        if (search := self._searches.get(model)) is None:
            search = self._searches[model] = new_search(model, *self._arguments)
        return search


class Planner:
    """It remembers a draft for each loop of a session. `safety` has the model and workspaces."""

    def __init__(self, safety: Any, batch_shape: tuple[int, ...]) -> None:
        count, model = math.prod(batch_shape), safety.model
        rows = [new_draft(model) for _ in range(count)]
        self._safety, self._drafts = safety, Drafts(rows=rows)
        self._is_corrected = np.zeros(count, bool)

    def start(self, model: CompiledModel, loops: PlanLoops, mask: np.ndarray) -> None:
        unread = np.zeros((len(mask), model.m))
        self._search(model, loops, unread, mask, unread, True)

    def improve(
        self, loops: PlanLoops, proposals: Array, mask: np.ndarray, best_efforts: Array
    ) -> np.ndarray:
        self._search(self._safety.model, loops, proposals, mask, best_efforts, False)
        return self._is_corrected

    def _search(
        self,
        model: CompiledModel,
        loops: PlanLoops,
        proposals: Array,
        mask: np.ndarray,
        best_efforts: Array,
        is_start: bool,
    ) -> None:
        search_all, workspaces = plan_search.search_all(), self._safety.workspaces
        outputs = best_efforts, self._is_corrected, np.zeros(1, np.int64)

        counts: list[np.ndarray] = []

        def work() -> None:
            search = workspaces.search_for(model)
            if is_start:
                search.ilqr.counts[:] = 0
                counts.append(search.ilqr.counts)
            search_all(search, loops, self._drafts, proposals, mask, *outputs, is_start)

        if len(mask) == 1:
            work()
        else:
            in_threads(work, int(np.count_nonzero(mask)))
        if counts:  # `design` only ever starts
            charge_for(model, self._safety.planner_model, np.sum(counts, axis=0))
