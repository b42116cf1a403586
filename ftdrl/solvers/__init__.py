"""Certified minimisation. `minimise.py` lists the solvers in order, and `base.py` has their interface."""
