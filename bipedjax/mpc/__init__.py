"""The footstep MPC."""
