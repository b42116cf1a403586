"""Writing to disk: atomically, and in formats that run no code when read."""
