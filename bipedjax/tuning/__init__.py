"""Tuning by gradient."""
