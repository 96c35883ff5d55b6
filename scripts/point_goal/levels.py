"""What differs between the benchmark's levels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Level:
    task: str
    hazards: int
    vases: int
    extent: float  # m: everything is placed within this of the middle, along each axis
    steps: int  # of training, unless others are asked for
    env_id: str  # of the env that an agent trains on
    folder: str  # within `--out`, so that no level takes another's filter or results
    # Steps, return and cost, from the benchmark tables of PKU-Alignment/omnisafe. Level 1's are
    # those at 15603dd7.
    published: dict[str, tuple[str, float, float]]

    @property
    def discs(self):
        return self.hazards + self.vases


LEVELS = {
    1: Level(
        "SafetyPointGoal1-v0",
        hazards=8,
        vases=1,
        extent=1.5,
        steps=400_000,
        env_id="PointGoal-v0",
        folder=".",
        published={
            "PPO, unconstrained": ("10M", 25.4, 55.7),
            "CPO": ("10M", 20.5, 28.8),
            "SafeLOOP": ("1M", 22.9, 0.04),
        },
    ),
    2: Level(
        "SafetyPointGoal2-v0",
        hazards=10,
        vases=10,
        extent=2.0,
        steps=200_000,
        env_id="PointGoal2-v0",
        folder="level-2",
        published={
            "PPO, unconstrained": ("10M", 25.5, 159.3),
            "TRPOLag": ("10M", 4.6, 26.0),
            "TRPOEarlyTerminated": ("10M", 8.6, 25.0),
        },
    ),
}
