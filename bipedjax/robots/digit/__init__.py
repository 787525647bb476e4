"""The Digit robot and its whole-body controller."""
