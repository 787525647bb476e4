"""Ground truth, surveys, maps and their conformal bounds."""
