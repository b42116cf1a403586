"""Losses read into numbers, their constants, and the history that sums them."""
