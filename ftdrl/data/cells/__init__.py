"""What the text in a cell or a column means: a number, a date, a category, or nothing."""
