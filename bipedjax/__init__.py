"""Safe biped navigation over uncertain terrain, in JAX."""
