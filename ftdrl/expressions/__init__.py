"""Reading cvxpy expressions without keeping or touching the user's objects."""
