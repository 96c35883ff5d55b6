"""A car in highway-env's traffic, which keeps to the road and behind the cars ahead.

This shows `Moving` with a measured rate. Each lane has a lead, which is taken to brake as hard as
it can at any moment. The car may overtake, and may use a lane wherever it could stop behind that
lane's lead. It needs `pip install highway-env`.
"""

import gymnasium as gym
import highway_env
import numpy as np

from drcbf_gym import Bounds, Moving, Shield, Status, System, design

gym.register_envs(highway_env)

DT = 0.2  # s
EPISODE_STEPS = 151  # 30 s, and one more since the environment's clock is rounded
CONFIG = {
    "action": {"type": "ContinuousAction", "steering_range": [-0.2, 0.2]},
    "simulation_frequency": 5,
    "policy_frequency": 5,
    "offroad_terminal": True,
}

# These are highway-env's own. The middle of lane i is at y = i·LANE_WIDTH.
LANES, LANE_WIDTH = 3, 4.0  # m
LENGTH, WIDTH = 5.0, 2.0  # m, of every car
LARGEST_INPUT = np.array([5.0, 0.2])  # the acceleration in m/s², and the steering angle in rad
TRAFFIC_BRAKING = 6.0  # m/s²
SPEED_LIMIT = 30.0  # m/s

CLEARANCE = 5.5  # m between centres along the road, at which cars cannot touch at any headings
MAX_HEADING = 0.4  # rad
SIGHT = 120.0  # m, which is more than the car needs to stop
SWERVE = 0.5  # m/s: what a car's progress along the road may lose to a change of lane


def step(x, u):
    """highway-env's update, which is one Euler step of a kinematic bicycle."""
    along, across, heading, speed = x
    acceleration, steering = u
    slip = np.arctan(np.tan(steering) / 2)
    return [
        along + DT * speed * np.cos(heading + slip),
        across + DT * speed * np.sin(heading + slip),
        heading + DT * speed * np.sin(slip) / (LENGTH / 2),
        speed + DT * acceleration,
    ]


def sides(x):
    """Bounds on the y that a car covers, now and if it keeps its velocity for a step.

    highway-env calls it a crash if two cars would touch in that time.
    """
    _, across, heading, speed = x
    half_travel = DT * speed / 2
    middle = across + half_travel * np.sin(heading)
    tilt = np.hypot(np.sin(heading), 0.02)  # at least |sin|, and with no corner to stall a planner
    half_width = WIDTH / 2 + (LENGTH / 2 + np.abs(half_travel)) * tilt
    return middle - half_width, middle + half_width


def distance_to_lane(x, lane):
    """Across the road. It is negative if any part of the car is in that lane."""
    left, right = sides(x)
    return np.maximum((lane - 0.5) * LANE_WIDTH - right, left - (lane + 0.5) * LANE_WIDTH)


def behind_lead_or_out_of(lane):
    def room(x, p):
        gap = p.leads[lane] - x[0] - CLEARANCE
        # Only the sign matters to the guarantee. The planner needs the two to be of like size.
        return np.maximum(np.minimum(gap / 10, 2), distance_to_lane(x, lane))

    return room


# A lead never reverses, and brakes no harder than traffic can. When its car leaves the lane or is
# overtaken, it jumps ahead to the next one, so the upper bounds allow any such jump.
leads = Moving(
    Bounds([0] * LANES, [1500] * LANES),
    speed=Bounds([0] * LANES, [1e4] * LANES),
    acceleration=Bounds([-TRAFFIC_BRAKING] * LANES, [1e6] * LANES),
)
model = System(
    states=("x", "y", "heading", "speed"),
    step=step,
    inputs=Bounds(-LARGEST_INPUT, LARGEST_INPUT),
    # The domain sets the planner's scales, so x spans a braking distance. Plans hold beyond it too.
    domain=Bounds([0, -2, -MAX_HEADING, -1], [100, 10, MAX_HEADING, SPEED_LIMIT + 1]),
    parameters={"leads": leads},
)
constraints = {
    "left edge": lambda x: sides(x)[0] + LANE_WIDTH / 2,
    "right edge": lambda x: (LANES - 0.5) * LANE_WIDTH - sides(x)[1],
    "heading": lambda x: MAX_HEADING**2 - x[2] ** 2,
    "speed limit": lambda x: SPEED_LIMIT - x[3],
    "no reversing": lambda x: x[3] + 0.5,  # which leaves a little room around rest
    **{f"lane {lane}": behind_lead_or_out_of(lane) for lane in range(LANES)},
}
safety = design(model, constraints, dt=DT, horizon=EPISODE_STEPS)


def state_of(car):
    return np.array([*car.position, car.heading, car.speed])


def braking_distance(speed):
    return speed**2 / (2 * TRAFFIC_BRAKING)


class LeadTracker:
    """Sums up the cars of each lane as one lead, which stays behind them all if all brake.

    The lead is never ahead of a car that it stands for, and the guarantee needs no more than that.
    The rest serves to keep the readings within their declaration, unless a car cuts in.
    """

    def __init__(self):
        self.rates = np.zeros(LANES)
        self.horizon = 0.0

    def read(self, own, traffic):
        """Call this once for each step, with the car's state and a row for each other car."""
        along, speeds = traffic[:, 0], np.maximum(traffic[:, 3] - SWERVE, 0)
        stops = along + braking_distance(speeds)
        is_ahead = along > own[0] - CLEARANCE  # or alongside
        # A car behind closes its lane too, if it could not stop for one that moves in front of it.
        own_stop = own[0] + braking_distance(own[3])
        is_closing = stops + 2 * DT * speeds > own_stop - CLEARANCE
        self.horizon = max(self.horizon, own[0] + SIGHT)

        positions, rates = np.empty(LANES), np.empty(LANES)
        for lane in range(LANES):
            counts = is_ahead | (is_closing & (distance_to_lane(own, lane) >= 0))
            counts &= distance_to_lane(traffic.T, lane) < 0
            nearest = along[counts].min(initial=self.horizon)
            first_stop = stops[counts].min(initial=self.horizon)
            rate = np.sqrt(2 * TRAFFIC_BRAKING * (first_stop - nearest))
            # The rate may not drop at once to a slower car's. Until it has, the lead hangs back.
            rates[lane] = max(rate, self.rates[lane] - TRAFFIC_BRAKING * DT)
            positions[lane] = first_stop - braking_distance(rates[lane])
        self.rates = rates
        return {"leads": positions, "leads_rate": rates}


def steering_toward(x, y):
    """The steering angle that takes the car to this y in about a second."""
    _, across, heading, speed = x
    speed = max(speed, 3)
    wanted_heading = np.clip(2 * (y - across) / speed, -0.25, 0.25)
    steering = LENGTH * (wanted_heading - heading) / (speed * DT)
    return np.clip(steering, -LARGEST_INPUT[1], LARGEST_INPUT[1])


def evade(own, traffic):
    """An input for a step that has no plan, and so no guarantee.

    The filter's own best effort still expects every lead to brake, and may swerve into one car to
    get away from another. This expects the traffic to drive on, and takes the lane with most room.
    """
    along, _, headings, speeds = traffic.T
    their_left, their_right = sides(traffic.T)

    def control(x, y, braking):
        return np.array([-np.clip(x[3] / DT, 0, braking), steering_toward(x, y)])

    def room(choice):
        x, least = own, 0.5  # m, which is enough
        for time in DT * np.arange(1, 13):
            x = step(x, control(x, *choice))
            left, right = sides(x)
            drift = speeds * np.sin(headings) * min(time, 0.6)  # until a change of lane is done
            beside = np.maximum(their_left + drift - right, left - their_right - drift)
            apart = np.abs(along + speeds * time - x[0]) - CLEARANCE
            least = min(least, np.maximum(beside, apart).min())
        return least

    # Among choices with enough room the first wins, which brakes in the nearest lane.
    middles = sorted(LANE_WIDTH * np.arange(LANES), key=lambda y: abs(y - own[1]))
    choices = [(y, braking) for braking in (LARGEST_INPUT[0], 0) for y in middles]
    return control(own, *max(choices, key=room))


class Shielded(gym.Wrapper):
    """Filters each action. `DRCBFWrapper` would draw an unsafe start again, and this keeps it."""

    def __init__(self, env):
        super().__init__(env)
        self.shield = Shield(safety)

    def measure(self):
        own, cars = self.unwrapped.vehicle, self.unwrapped.road.vehicles
        self.state = state_of(own)
        self.traffic = np.array([state_of(car) for car in cars if car is not own])
        self.readings = self.tracker.read(self.state, self.traffic)

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options=options)
        self.tracker = LeadTracker()
        self.measure()
        is_safe = self.shield.reset(self.state, parameters=self.readings)
        return observation, {**info, "safe_start": bool(is_safe)}

    def step(self, action):
        proposal = np.clip(action, -1, 1) * LARGEST_INPUT
        u, status, _ = self.shield(self.state, proposal, parameters=self.readings)
        has_plan = status != Status.OUTSIDE
        if not has_plan:
            u = evade(self.state, self.traffic)
        *transition, info = self.env.step(u / LARGEST_INPUT)
        self.measure()
        if has_plan:
            guaranteed, alarm, _ = self.shield.check(self.state, parameters=self.readings)
        else:  # the action was not the shield's, so it starts afresh
            guaranteed, alarm = False, ""
            self.shield.reset(self.state, parameters=self.readings)
        info |= {"guaranteed": guaranteed, "alarm": alarm, "status": status}
        return *transition, info


def main():
    """Ask for full throttle, straight ahead, for a whole episode."""
    print(safety)
    env = Shielded(gym.make("highway-fast-v0", config=CONFIG))
    env.reset(seed=0)
    infos, is_over = [], False
    while not is_over:
        _, _, terminated, truncated, info = env.step(np.array([1.0, 0.0]))
        infos.append(info)
        is_over = terminated or truncated
    print("Crashed:", info["crashed"])
    print(f"Mean speed: {np.mean([each['speed'] for each in infos]):.1f} m/s")
    print(f"Guaranteed: {sum(each['guaranteed'] for each in infos)} of {len(infos)} steps")
    for alarm in filter(None, (each["alarm"] for each in infos)):
        print("Alarm:", alarm)


if __name__ == "__main__":
    main()
