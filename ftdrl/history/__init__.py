"""The sum of the losses revealed so far: its parts, its half-life, and the surrogate of a long one."""
