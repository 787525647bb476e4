"""Batches of trials, their statistics and stored results."""
