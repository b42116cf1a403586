"""Certified online convex optimisation under unknown delays."""

from ftdrl.exceptions import FtdrlError, FtdrlWarning
