"""Recognising, in a later export of a log, the rows that earlier runs were given."""
