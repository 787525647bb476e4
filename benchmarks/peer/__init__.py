"""A frozen baseline: the paper's loop as a researcher would write it, in NumPy."""
