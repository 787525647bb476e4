"""One closed loop over interchangeable plants."""
