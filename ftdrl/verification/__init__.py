"""Checking a run folder against the problem that it came from."""
