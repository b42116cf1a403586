"""Expressions in Parameters that are read once, and then only given numbers."""
