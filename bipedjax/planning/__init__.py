"""Routes, the footstep MPC and the navigator that runs them."""
