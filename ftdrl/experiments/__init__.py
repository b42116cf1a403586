"""Whole jobs on a problem: one run, a study over a grid, the reproduction, and verification."""
