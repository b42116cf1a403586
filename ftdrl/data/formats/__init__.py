"""One reader for each kind of source. Each produces a Table."""
