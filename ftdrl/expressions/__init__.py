"""Whole expressions: reading them from cvxpy, then evaluating, bounding and compiling them atom by atom."""
