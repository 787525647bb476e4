"""The paper's planner: an MPC over a smooth map, which takes the foot for a point."""
