"""How the ground answers a foot. It is the same for every robot, in both engines."""

GROUND_FRICTION = 0.7
CONTACT_SOLREF = (0.005, 1.0)  # MuJoCo's time constant, s, and damping ratio
