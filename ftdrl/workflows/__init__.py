"""What the commands do: choose a problem and a learner by name, run them, predict, and go on from a run."""
