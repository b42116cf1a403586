"""What a finished run shows: its regret, the bounds on it, and checks of the theory."""
