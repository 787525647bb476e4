"""Elevation files, configs and stored formats."""
