"""What a walk leaves behind. Every reported figure can be recomputed from these."""

from enum import IntEnum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from bipedjax.navigation.setup import Task


class Ending(IntEnum):
    """How a trial ended."""

    RUNNING = 0
    REACHED = 1  # upright and nearly at rest, within 0.5 m of the goal
    FELL = 2
    STUCK = 3  # too long without progress
    TIMED_OUT = 4
    LEFT_MAP = 5
    DIVERGED = 6  # the simulation gave a NaN
    REFUSED = 7  # no safe route, so no step was taken


class Record(eqx.Module):
    """One step: a step, and the landing that ends it.

    After a trial's end, floats are NaN, integers -1 and flags false. So are the fields of the
    landing when no foot landed. Intervals and tubes are the reported ones.
    """

    active: Bool[Array, "*steps"]  # the step took place
    phase: Int[Array, "*steps"]  # Phase of the step
    standing: Bool[Array, "*steps"]  # both feet stayed down: the pendulum does not describe it
    fell: Bool[Array, "*steps"]  # it ended in a fall or a NaN, and so counts as outside the tube
    status: Int[Array, "*steps"]  # of the solve that chose the landing; -1 if none did
    fallback: Int[Array, "*steps"]  # Fallback; not NONE exactly when that solve was infeasible

    landed: Bool[Array, "*steps"]  # a swing foot came down
    foothold: Float[Array, "*steps 3"]  # m, centre of the sole where it really landed
    true_height: Float[Array, "*steps"]  # m, of the ground there
    centre: Float[Array, "*steps"]  # m, of the interval there, from before the touch
    half_width: Float[Array, "*steps"]  # m
    score: Float[Array, "*steps"]  # the least interval multiplier that covers; m if not adaptive
    height_change: Float[Array, "*steps"]  # m, signed, of the true ground from foot to foot

    terrain_error: Float[Array, "*steps"]  # m, true ground - map's mean, at the stance foot
    error: Float[Array, "*steps"]  # mean norm of the tracking error, with the CoM's velocity
    error_momentum: Float[Array, "*steps"]  # the same with the momentum velocity
    tube_start: Float[Array, "*steps"]  # error / tube size at touchdown, on momentum velocity
    tube_peak: Float[Array, "*steps"]  # its largest value in the step; at most 1 inside
    tube_score: Float[Array, "*steps"]  # the least tube scale that holds the whole step
    tube_radius: Float[Array, "*steps"]  # mean Euclidean radius
    energy_margin: Float[Array, "*steps"]  # m/s, positive if all the tube has positive energy
    torque_rms: Float[Array, "*steps"]  # N m
    torque_peak: Float[Array, "*steps"]  # N m

    com: Float[Array, "*steps 2"]  # m, at the end
    heading: Float[Array, "*steps"]  # rad
    reference: Float[Array, "*steps 2"]  # nominal forward (CoM - foot, velocity) at touchdown
    # The least value of users' constraints at the real landing; None if there are none.
    constraint_slack: Float[Array, "*steps"] | None = None
    in_hole: Bool[Array, "*steps"] | None = None  # the foot landed on ground that no one measured
    # m, as in `Outcome`; None for a walker with no legs.
    shin_clearance: Float[Array, "*steps"] | None = None
    leg_clearance: Float[Array, "*steps"] | None = None
    # J/kg, the least that the measured state had; negative too if it was moving backwards.
    orbital_energy: Float[Array, "*steps"] | None = None
    body_clearance: Float[Array, "*steps"] | None = None  # m, as in `Outcome`
    # As in `Belief`; None if the robot's senses are perfect.
    estimate_error: Float[Array, "*steps 7"] | None = None
    estimate_std: Float[Array, "*steps 7"] | None = None
    # m, where the navigator took the foot to land, less where it did.
    foothold_error: Float[Array, "*steps 3"] | None = None

    # m, positive if the planned foothold lets the robot be captured from all of both tubes.
    capture_margin: Float[Array, "*steps"] | None = None
    duration: Float[Array, "*steps"] | None = None  # s; None if every step lasts the same

    # As the `tube_` fields, across the heading; None if the plant does not measure that.
    lateral_peak: Float[Array, "*steps"] | None = None
    lateral_score: Float[Array, "*steps"] | None = None
    lateral_radius: Float[Array, "*steps"] | None = None

    # m, where the foot landed less where the planner meant it to; None if the walker picks that.
    landing_error: Float[Array, "*steps 3"] | None = None
    push: Float[Array, "*steps"] | None = None  # m/s, a push's impulse over the modelled mass
    # Share of the step in which some motor, or the pendulum's torque law, was at its limit.
    saturation: Float[Array, "*steps"] | None = None
    # The rest are None for a walker with no body. Pairs over feet run (left, right).
    saturated_motor: Int[Array, "*steps"] | None = None  # its index in `ctrl`, or -1
    slip: Float[Array, "*steps 2"] | None = None  # m, that each sole slid while it bore weight
    slip_place: Float[Array, "*steps 2"] | None = None  # m, from where the further one slid
    foot_tilt: Float[Array, "*steps 2"] | None = None  # rad from level, the most under weight
    # m/s, the greatest horizontal speed at which each foot met the ground; where the faster did.
    scuff: Float[Array, "*steps 2"] | None = None
    scuff_place: Float[Array, "*steps 2"] | None = None
    # m, the range of the true ground about its best plane: around that place, and under the middle
    # of the sole that landed.
    scuff_relief: Float[Array, "*steps"] | None = None
    sole_relief: Float[Array, "*steps"] | None = None
    map_error: Float[Array, "*steps"] | None = None  # m, true ground - map's mean, where it landed


class Trace(eqx.Module):
    """One step at its `sample_times`. NaN after a trial's end."""

    state: Float[Array, "*steps ticks 2"]  # forward (CoM - foot, momentum velocity)
    velocity: Float[Array, "*steps ticks"]  # m/s, of the CoM
    reference: Float[Array, "*steps ticks 2"]
    tube_size: Float[Array, "*steps ticks"]  # the tube is sqrt(eᵀMe) <= this
    torque: Float[Array, "*steps ticks"]  # N m
    pose: Float[Array, "*steps frames joints"] | None  # from plants that have a body


class Rollout(eqx.Module):
    """A batch of finished walks."""

    ending: Int[Array, " trials"]  # Ending
    steps: Int[Array, " trials"]  # active steps, standing ones included
    records: Record  # leading axes (trials, steps)
    traces: Trace | None  # leading axes (trials asked for, steps)
    tasks: Task | None = None  # each trial's bounds, tube and route
    # From `drive` with traces, for a plant with a body: every trial's poses in its last steps.
    last_poses: Float[Array, "trials last frames joints"] | None = None
