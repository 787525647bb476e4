"""Robots, with their controllers and plants."""
