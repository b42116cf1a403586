"""What every package may use: checks on arguments, size limits and progress bars."""
