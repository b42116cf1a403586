"""A table to the rounds of `fit`, in which nothing that a row is given comes from a later one."""
