"""Conic programs: building them, solving them with Clarabel, and bounding them by duality."""
