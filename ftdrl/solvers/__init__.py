"""Minimises a history plus a multiple of psi over X, to a tolerance, and proves it."""
