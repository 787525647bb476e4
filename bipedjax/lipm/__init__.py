"""The linear inverted pendulum and the gait built on it."""
