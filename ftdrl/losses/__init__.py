"""Losses read into numbers, their constants, and the history that sums them."""

from ftdrl.losses import recourse  # noqa: F401  It registers its rule.
