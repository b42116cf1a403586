"""Figures, pages and terminal text."""
