"""The study of the paper, and our additions to it."""
