"""Everything that decides a run's results. Imports no JAX, so that `--help` is quick."""

from dataclasses import dataclass, field
from typing import Literal

from bipedjax.engines import Sim

Axis = Literal["x", "y", "z", "-x", "-y", "-z"]
Range = tuple[float, float]  # from which each trial draws once, uniformly
# The options that say how a file is read, in the order that `load_site` takes them.
READING = "size", "relief", "crop", "units", "up", "columns", "floor", "topic", "level"


@dataclass(frozen=True)
class SurveyConfig:
    """How the ground is sampled and mapped."""

    points: int = 700
    """Heights sampled from the survey grid."""
    grid: int = 50
    """Nodes along each side of the survey grid."""
    calibration_share: float = 0.3
    """Share of the points held out for the conformal bound."""
    kernel: Literal["attentive", "rbf"] = "attentive"
    """Kernel of the Gaussian process."""
    seed: int | None = None
    """Seed of the survey and its map. By default the run's seed."""


@dataclass(frozen=True)
class GaitConfig:
    """The gait and the limits of one step."""

    step_time: float = 0.4
    """Duration of a step, s."""
    com_height: float = 0.95
    """Height of the centre of mass above the sole, m."""
    step_width: float = 0.22
    """Distance between the feet, m."""
    max_step_height: float = 0.2
    """Largest height change between consecutive footholds, m."""
    max_speed: float = 1.0
    """Largest forward velocity at touchdown, m/s."""
    max_turn: float = 15.0
    """Largest heading change in a step, degrees."""
    min_reach: float = -0.1
    """Furthest that a foot may land behind the centre of mass, m (negative)."""
    max_reach: float = 0.2
    """Furthest that the centre of mass may be from the stance foot, fore or aft, m."""
    mass: float = 47.925
    """Mass of the pendulum, kg. The default is Digit's, and another does not change Digit."""
    sole_length: float = 0.235
    """Length of the sole that the planner finds footholds for, m. The default is Digit's."""
    sole_width: float = 0.08
    """Width of that sole, m."""
    max_step_length: float = 0.5
    """Longest step between chosen footholds, m. There it replaces the limits of reach."""
    step_times: Range | None = None
    """MIN MAX, s, between which the search among footholds may time each step. By default fixed."""


@dataclass(frozen=True)
class MpcConfig:
    """The footstep planner."""

    horizon: int = 5
    """Footsteps planned ahead."""
    goal_weight: float = 1.0
    """Cost of the final distance to the waypoint."""
    heading_weight: float = 2.0
    """Cost of the final heading error."""
    slope_weight: float = 0.1
    """Cost of the slope under each foothold."""
    speed_weight: float = 0.58
    """Cost of speed; against goal_weight it sets the cruising speed."""
    turn_weight: float = 3.0
    """Cost of turning."""
    swerve_weight: float = 50.0
    """How hard Digit steers off steep ground that its soles feel; 0 for not at all."""
    solver: Literal["newton", "gradient"] = "newton"
    """Projected Newton, or first-order projected gradient."""


@dataclass(frozen=True)
class TubeConfig:
    """The contraction metric and its torque law."""

    rate: float = 3.0
    """Contraction rate, 1/s."""
    torque_limit: float = 40.0
    """Largest pitch torque, N m."""
    gain_limit: float = 600.0
    """Largest velocity gain of the torque law, N m s/m."""
    metric: tuple[float, float, float] | None = None
    """Parameters of the metric, as tuning writes them. By default they are synthesised."""


@dataclass(frozen=True)
class GainsConfig:
    """Factors on the gains of Digit's controller. A stiffness and its damping scale together."""

    swing: float = 1.0
    """Of the swinging foot's place."""
    torso: float = 1.0
    """Of the torso's attitude."""
    height: float = 1.0
    """Of the centre of mass's height."""
    counter_swing: float = 1.0
    """Of the torso's lean against the swinging leg."""


@dataclass(frozen=True)
class VariationConfig:
    """What differs between trials, unknown to the controller."""

    mass: float = 0.0
    """Masses are scaled by a factor within 1 ± this."""
    friction: float = 0.0
    """Ground friction is scaled by a factor within 1 ± this."""
    noise: float = 0.0
    """Standard deviation of the noise on the measured base velocity, m/s."""
    push: float = 0.0
    """Largest horizontal push, N. One step in ten is pushed, for 0.1 s."""
    offset: float = 0.0
    """Distance by which the map is shifted against the world, in a random direction, m."""
    push_time: float | None = None
    """Push once, this many seconds after the start, with the whole of `push`."""
    push_direction: float | None = None
    """Of every push, degrees to the left of the heading at the start. By default it is random."""
    delay: Range | None = None
    """MIN MAX of the delay from sensing to torque, s. This and all below override --hardware."""
    motor_lag: Range | None = None
    """MIN MAX of the motors' time constant, s."""
    strength: Range | None = None
    """MIN MAX of the share of its torque that a motor gives."""
    link_mass: float | None = None
    """Each link's mass is scaled by its own factor within 1 ± this."""
    com: float | None = None
    """The torso's centre of mass is off by up to this along each axis, m."""
    ground_friction: Range | None = None
    """MIN MAX of the ground's coefficient of friction."""
    joint_bias: float | None = None
    """Largest bias of an encoder, rad. This and all below switch the state estimator on."""
    joint_noise: float | None = None
    """Standard deviation of a joint's angle at each reading, rad."""
    joint_rate_noise: float | None = None
    """Standard deviation of a joint's rate at each reading, rad/s."""
    tilt_bias: float | None = None
    """The IMU is mounted askew by up to this about each level axis, degrees."""
    gyro_bias: float | None = None
    """Largest bias of the gyro about each axis, rad/s."""
    gyro_noise: float | None = None
    """Standard deviation of the gyro at each reading, rad/s."""
    accelerometer_noise: float | None = None
    """Standard deviation of the accelerometer at each reading, m/s²."""
    fix_rate: float | None = None
    """Fixes of the position against the map in a second; 0 for none after the start."""
    fix_delay: float | None = None
    """How late each fix comes, s."""
    fix_across: float | None = None
    """Standard deviation of a fix's error along x and along y, m."""
    fix_height: float | None = None
    """Standard deviation of a fix's error in height, m."""
    fix_yaw: float | None = None
    """Standard deviation of a fix's error in yaw, degrees."""
    fix_wander: float | None = None
    """Correlation time of the fixes' errors, s."""
    scan_noise: float | None = None
    """Standard deviation of each height of a scan, m. It needs no state estimator."""


@dataclass(frozen=True)
class CalibrationConfig:
    """The rollouts on which the method `calibrated` sizes its tube and intervals."""

    pilot: int | None = None
    """Trials that fix the planner's sizes. By default 8, or `trials` / 8 if that is more."""
    trials: int | None = None
    """Trials that fix the reported sizes. By default 32, or 2 / delta if that is more."""
    ground: Literal["survey", "truth"] = "survey"
    """Walk them on grounds drawn from the survey, or on the very ground that is then tested."""


@dataclass(frozen=True)
class LimitsConfig:
    """Ground that routes avoid, as `bipedjax limits` measures it. By default the robot's own."""

    slope: float | None = None
    """Steepest gradient."""
    ledge: float | None = None
    """Highest sudden step, m."""
    roughness: float | None = None
    """Largest root mean square of the heights about the local plane, m."""


@dataclass(frozen=True)
class Config:
    """One Monte Carlo run."""

    terrain: str = "T3"
    """T1 to T5, stairs, blocks, stones, rocks, another built-in terrain, or an elevation file."""
    survey: str | None = None
    """Measured heights or a stored map. Without --truth, trials walk on grounds drawn from it."""
    size: float | None = None
    """Stretch the longer side to this many metres."""
    relief: float | None = None
    """Stretch the heights to between 0 and this many metres."""
    crop: tuple[float, float, float, float] | None = None
    """Window X0 Y0 X1 Y1, in the file's own coordinates."""
    start: tuple[float, float] | None = None
    """Where every trial starts. By default each draws its own."""
    goal: tuple[float, float] | None = None
    """Where every trial goes. By default each draws its own."""
    delta: float = 0.15
    """Share of steps that may leave the tube, or land outside their height interval."""
    trials: int = 16
    """Number of walks."""
    sim: Sim = "mjx"
    """The plant: Digit in MJX, in MuJoCo's C engine or in MuJoCo Warp, or the pendulum."""
    method: Literal["calibrated", "paper", "no-torque", "baseline"] = "calibrated"
    """Which constraints, bounds and torque are used."""
    without: tuple[Literal["ankle", "tube", "intervals", "route", "footholds"], ...] = ()
    """Parts of `calibrated` to put back as they are in `paper`."""
    seed: int = 0
    """Seed of every random draw."""
    model: str | None = None
    """An MJCF or a URDF for --policy or --robot, or else your own Digit v3, for --sim mujoco."""
    mapping: SurveyConfig = field(default_factory=SurveyConfig)
    gait: GaitConfig = field(default_factory=GaitConfig)
    mpc: MpcConfig = field(default_factory=MpcConfig)
    tube: TubeConfig = field(default_factory=TubeConfig)
    vary: VariationConfig = field(default_factory=VariationConfig)
    calibrate: CalibrationConfig = field(default_factory=CalibrationConfig)
    units: str | None = None
    """The file's unit, if it states none: mm, cm, ft, us-ft, or a pair such as m,ft."""
    up: Axis | None = None
    """The file's upward axis. By default z, and y in a GLB file."""
    columns: str | None = None
    """A table's x, y and z by name or number, or what its columns hold, such as PNEZD."""
    floor: int | None = None
    """Which of a scan's floors to walk on, counted from 1, the lowest."""
    truth: str | None = None
    """The true ground under --survey, in the same coordinates. Only the trials meet it."""
    refine: int = 0
    """Heights to measure on the true ground before walking, chosen in rounds along the route."""
    policy: str | None = None
    """An ONNX or TorchScript policy for --model, or any weights for the function of --robot."""
    controller: Literal["whole-body", "passivity"] = "whole-body"
    """Digit's low level: ours, or a passivity-based one like the paper's."""
    limits: LimitsConfig = field(default_factory=LimitsConfig)
    hardware: Literal["ideal", "typical", "harsh"] = "ideal"
    """The robot's delays, sensors and errors of build. Single keys of `vary` override it."""
    topic: str | None = None
    """Which topic of a ROS recording to read. TOPIC:LAYER also names a GridMap's layer."""
    level: bool = False
    """Turn a tilted scan until its walls are plumb."""
    policy_config: str | None = None
    """What --policy means: its deploy.yaml or env.yaml, or a description in TOML."""
    scan: Literal["map", "truth", "level"] = "map"
    """What a height scan reads: the robot's own map, the true ground, or level ground."""
    gains: GainsConfig = field(default_factory=GainsConfig)


DEFAULT_READING = {key: getattr(Config, key) for key in READING}
