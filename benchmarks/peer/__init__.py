"""The closed loop of the method `paper` in NumPy, with IPOPT and MuJoCo's C engine."""
