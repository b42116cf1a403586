"""A learner behind a durable log of its decisions and their outcomes."""
