"""The verdict on a filter, which each kind of filter gives for itself."""

from dataclasses import dataclass, field
from typing import Literal

from drcbf_gym.trusted.arrays import Array


@dataclass(frozen=True, eq=False)
class Certificate:
    """The verdict on a filter. It is true only if the verdict is "proved".

    Attributes:
        verdict: "proved" means that every step which starts in both the safe set and the domain is
            guaranteed. "refuted" comes with a counterexample. "unknown" proves nothing either way.
        reason: The verdict in a sentence, with what to try next.
        assumptions: What a proof rests on.
        counterexample: A state of the safe set at which the filter gives no guarantee, or from
            which its escape manoeuvre fails.
        conflict: The names of barriers that cannot all be met there, though any fewer of them can.
            For an escape, the clearance or barrier that the manoeuvre breaks.
        undecided: The share of the domain's volume that the search did not settle.
        boxes: How many boxes were examined.
        seconds: How long the search took, compilation aside.
        machine_checked: Whether the verdict is "proved" by this program alone. It is false where
            the verdict rests on an escape's written proof, which nothing here has read.
        starts: If `starts` were given and the safe set holds them, whether that was "proved" or
            only "sampled". Otherwise None.
        is_feasible: Whether the QP was proved to have a solution at every state of the safe set and
            the domain. For a filter with no `dt`, that is all that can be proved.
    """

    verdict: Literal["proved", "refuted", "unknown"]
    reason: str
    assumptions: tuple[str, ...]
    counterexample: Array | None = None
    conflict: tuple[str, ...] = ()
    undecided: float = 0.0
    boxes: int = 0
    seconds: float = field(default=0.0, repr=False)
    machine_checked: bool = False
    starts: Literal["proved", "sampled"] | None = None
    is_feasible: bool = False

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __str__(self) -> str:
        kind = "machine-checked" if self.machine_checked else "in writing, not machine-checked"
        lines = [f"{self.verdict}: {f'{kind}; ' if self else ''}{self.reason}"]
        lines += [f"The safe set holds the starts ({self.starts})."] if self.starts else []
        return "\n".join(
            [*lines, "Assumptions:"] + [f"  - {assumption}" for assumption in self.assumptions]
        )
