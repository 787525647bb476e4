"""The peer's own settings. It shares no constant with our controller, but follows the same laws."""

from types import SimpleNamespace

TICK = 0.005  # s
GRAVITY = 9.80665  # m/s²
MASS = 47.925  # kg

# The loop and the pendulum.
PATIENCE, PROGRESS = 60, 0.1  # steps, m
GOAL_RADIUS, AT_REST, REST_STEPS, MOST_REST_STEPS = 0.5, 0.15, 2, 6
TRIP, FRICTION, SETTLING = 1.5, 0.7, 6.0

# The navigator.
LOOKAHEAD, TOLERANCE, ARRIVED = 2.0, 1e-3, 0.4  # m
TURN_WALKING, TURN_MARCHING, TURN_DONE = 1.2, 0.5, 0.35  # rad
SPEED_CHANGE = SHORT_STEP_SPEED = 0.25  # m/s
EDGE_CLEARANCE, SOLE, RISE_PER_TURN, STOPPING_STEPS = 0.15, 0.2, 0.02, 2
SOLES, HEIGHT_NOISE, SLOPE_NOISE, UNMEASURED = 3, 0.01, 0.1, 1e4

# Stepping.
SETTLE, FALLEN_HEIGHT, FALLEN_TILT = 16, 0.6, 0.7
TOUCH, TRANSFER, REACH_SPEED, DEEPEST, ROLL_SHIFT = 15.0, 0.035, 1.0, 0.35, 0.025
SCUFF_FROM, SCUFF_UNTIL, SCUFF_DISTANCE, SCUFF_SPEED = 0.15, 0.8, 0.05, 0.5
EARLY_FROM, EARLY_RATE, EARLIEST, EARLY_UNTIL = 0.08, 0.6, 0.12, 0.62
NARROWEST, WIDEST, LONGEST = 0.11, 0.75, 0.55
CLEARANCE, APEX, ARRIVAL, TOUCHDOWN = 0.12, 0.55, 0.84, 0.97
LANDING_SPEED, FEELING_SPEED, FEELING_DEPTH, SHORTEST_PLAN = 0.4, 0.7, 0.02, 0.035
FEELING_MISSES, FEELING_SLOPES, FIRST_MISS, MISS_WEIGHT = (0.008, 0.014), (0.3, 0.5), 0.012, 0.15

# Inverse dynamics.
PRESSURE_LIMITS, FRICTION_LIMIT, FRICTION_GAMBLE, TWIST_ARM = (0.1, 0.02), 0.62, 14.0, 0.07
EASING, SLIDING = 0.5, (0.05, 0.45)
LEAST_WEIGHT, MOST_WEIGHT, PRELOAD = 0.4, 1.8, 20.0
GAINS = SimpleNamespace(
    swing=(280, 34),
    swing_attitude=((10, 30), (0.1, 0.5)),
    torso=(150, 20),
    height=(100, 15),
    planted_damping=48,
    standing_damping=36,
    spring_damping=2,
    rocking_damping=(0.3, 1.5),
    ankle_roll=2,
    counter_swing=(0.3, 42),
)
