"""Conic programs: building them from cvxpy, solving them with Clarabel, and bounding them by duality."""
