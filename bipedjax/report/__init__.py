"""Figures, the HTML report and replays."""
