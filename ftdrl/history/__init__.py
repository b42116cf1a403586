"""The sum of the losses revealed so far. Start at `history.py`; `parts.py` has the interface that its parts share."""
