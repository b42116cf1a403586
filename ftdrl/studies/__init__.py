"""Many runs over a grid: studies of one setting, and the reproduction of the paper."""
