"""What each algorithm promises, and the checking of it on a finished run. docs/algorithms.md states the bounds."""
