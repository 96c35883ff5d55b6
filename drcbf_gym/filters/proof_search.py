"""The search that steers a proof by branch and bound, and looks for a counterexample beside it."""

from collections.abc import Callable

import numpy as np

from drcbf_gym.filters.cells import Cells
from drcbf_gym.trusted.arrays import Array
from drcbf_gym.trusted.barrier.cover import Cover
from drcbf_gym.trusted.barrier.enclosure import Enclosure
from drcbf_gym.trusted.barrier.filter import BarrierFilter
from drcbf_gym.trusted.expressions.intervals import enclose
from drcbf_gym.trusted.model.sets import Bounds
from drcbf_gym.trusted.native.jit import working_time
from drcbf_gym.trusted.native.program import WIDE_FROM, Program, padded, run_wide
from drcbf_gym.trusted.native.work import work_done
from drcbf_gym.trusted.shield.session import INFEASIBLE, UNDEFINED

_BATCH_ENTRIES = 2**15  # numbers in one batch of boxes
_FIRST_SAMPLES = 8  # batches
_TRIED = 256  # open boxes in a batch that are sampled for a counterexample
_UNSOLVED = INFEASIBLE, UNDEFINED
_BISECTIONS = 24
_FAIR_EVERY = 6  # splits; one in so many goes to the widest side, so that none is starved


class Search:
    """One run. Afterwards there is a counterexample, or else `undecided` says what is left."""

    def __init__(self, safety: BarrierFilter, domain: Bounds) -> None:
        self._safety, self._domain = safety, domain
        self._enclosure = Enclosure(safety)
        self._random = np.random.default_rng(0)
        self._batch = max(_BATCH_ENTRIES // (2 * len(domain)) // len(safety.qp.chains), WIDE_FROM)
        self._cover = Cover(self._enclosure, domain, self._batch)
        self._cells = Cells(safety.qp.limits, self._enclosure.in_cells) if safety.tight_qp else None
        self._blur = self._blur_program()
        self.counterexample: Array | None = None
        self.has_safe_state = False
        self.boxes, self.seconds = 0, 0.0

    @property
    def undecided(self) -> float:
        return self._cover.undecided

    @property
    def is_finished(self) -> bool:
        return self._cover.is_settled

    @property
    def is_cut_short(self) -> bool:
        return self._cover.has_work

    def run(self, time_limit: float, progress: Callable[[float], None] | None) -> None:
        """The limit is on the clock of `work_done`, and `seconds` is on the real one."""
        start, deadline, samples_left = working_time(), work_done() + time_limit, _FIRST_SAMPLES
        while self._cover.has_work and self.counterexample is None and work_done() < deadline:
            if samples_left:
                self._try(samples(self._domain, self._batch, self._random))
                samples_left -= 1
            else:
                self._examine()
                if progress:
                    progress(1 - self.undecided)
            self.seconds = working_time() - start

    def _examine(self) -> None:
        cover = self._cover
        # Until a safe state has been seen, a feasible box may yet turn out to be empty.
        self.boxes += cover.take(may_be_feasible=self.has_safe_state)
        cells = cover.open[:, :0]
        if self._cells is not None:
            violations, chosen = self._cells.search(cover.open)
            met = np.flatnonzero((violations == 0) & self.has_safe_state)
            cells = self._cells.all[chosen[cover.settle(met, chosen[met])]]
        if not len(cover.open):
            return
        # The boxes around a flaw stay open and multiply, so a few of each batch will find it.
        low, high = np.split(cover.open, 2, axis=1)
        tried = self._random.permutation(len(low))[:_TRIED]
        corners = np.where(self._random.random(low[tried].shape) < 0.5, low[tried], high[tried])
        self._try(np.concatenate([(low[tried] + high[tried]) / 2, corners]))

        ranges, blame = self._domain.high - self._domain.low, self._blame(cover.open, cells)
        blame[cover.depths % _FAIR_EVERY == _FAIR_EVERY - 1] = 0
        widths = (high - low) / np.where(ranges > 0, ranges, 1)
        cover.split(np.where(self._safety.reads, blame + 1e-6 * widths, -1))

    def _try(self, states: Array) -> None:
        """Ask the filter itself, so that a counterexample is one beyond doubt."""
        safety, qp, states = self._safety, self._safety.qp, padded(states)
        u = np.zeros((len(states), len(qp.limits)))
        _, outcomes = safety.project(qp.quick, states, u)
        if safety.tight_qp and (hard := np.isin(outcomes, _UNSOLVED)).any():
            outcomes[hard] = safety.project_tightly(states[hard], u[hard])[1]
        undefined = np.flatnonzero(outcomes == UNDEFINED)
        undefined = undefined[qp.holds(padded(states[undefined]))[: len(undefined)].all(1)]
        if undefined.size:
            self._enclosure.tries_careful_constraints = True
            again = padded(states[undefined])
            found = safety.project(qp.careful, again, np.zeros((len(again), u.shape[1])))
            outcomes[undefined] = found[1][: len(undefined)]
        self.has_safe_state |= bool((outcomes <= INFEASIBLE).any())
        if safety.tight_qp and (hard := outcomes == INFEASIBLE).any():
            # Its closed form has slightly other constraints, and may yet have an answer.
            outcomes[hard] = np.minimum(
                run_wide(safety.direct, np.hstack([states, u])[hard])[:, -1], INFEASIBLE
            )
        if (failed := outcomes == INFEASIBLE).any():
            self.counterexample = states[np.argmax(failed)].copy()

    def _blame(self, boxes: Array, cells: Array) -> Array:
        """For each box and state, how much of the doubt goes if that state is known exactly."""
        size, rows = boxes.shape[1] // 2, np.hstack([boxes, cells])
        blur, shares = run_wide(self._blur, rows), np.zeros((len(boxes), size))
        widths, matters = np.split(blur, 2, axis=1)
        for i in np.flatnonzero(self._safety.reads):
            thin = rows.copy()
            thin[:, i] = thin[:, size + i] = (boxes[:, i] + boxes[:, size + i]) / 2
            narrowed = run_wide(self._blur, thin)[:, : widths.shape[1]]
            with np.errstate(all="ignore"):
                gained = np.where(np.isfinite(widths), 1 - narrowed / widths, np.isfinite(narrowed))
            shares[:, i] = (np.nan_to_num(gained).clip(0, 1) * matters).sum(axis=1)
        return shares

    def _blur_program(self) -> Program:
        """The width of each constraint and level over a box, and then whether each is in doubt."""
        widths, in_doubt = [], []
        qp, tight, enclosure = self._safety.qp, self._safety.tight_qp, self._enclosure
        constraints = tight.second_order if tight else qp.quick_constraints
        sizes = qp.constants[-len(qp.limits) :].tolist() * 2
        for offset, *coefficients in enclosure.bounds_on(constraints):
            spread = sum(
                (g.high - g.low) * size for g, size in zip(coefficients, sizes, strict=True)
            )
            reach = sum(abs(g).high * size / 2 for g, size in zip(coefficients, sizes, strict=True))
            widths.append(offset.high - offset.low + spread)
            in_doubt.append(1 - (offset.low >= reach))
        for level in enclose(qp.highest, enclosure.box):
            widths.append(level.high - level.low)
            in_doubt.append(1 - (level.low >= 0))
        return Program([*enclosure.ends, *enclosure.cell], widths + in_doubt)


def samples(domain: Bounds, count: int, random: np.random.Generator) -> Array:
    """States of the domain, many of them on or near its faces, where limits are tightest."""
    shape = count, len(domain)
    near = np.where(random.random(shape) < 0.5, 0.0, 10 ** random.uniform(-7, 0, shape))
    near = np.where(random.random(shape) < 0.5, near, 1 - near)
    shares = np.where(random.random(shape) < 0.6, random.random(shape), near)
    return np.clip(domain.low + shares * (domain.high - domain.low), domain.low, domain.high)


def edge_between(safe: Array, unsafe: Array, is_safe: Callable[[Array], np.ndarray]) -> Array:
    """For each pair of rows, a safe state just inside the safe set's edge between them."""
    for _ in range(_BISECTIONS):
        middle = (safe + unsafe) / 2
        inside = is_safe(middle)[:, None]
        safe, unsafe = np.where(inside, middle, safe), np.where(inside, unsafe, middle)
    return safe
