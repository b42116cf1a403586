"""Losses read into numbers, and their constants."""

from ftdrl.losses import recourse  # noqa: F401  It registers its rule.
