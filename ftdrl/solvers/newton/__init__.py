"""The two Newton methods. `smoothed.py` is the history as both see it."""
