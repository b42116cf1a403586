"""Geometries: a feasible set X with a regulariser psi that is strongly convex on it."""

from ftdrl.geometry.geometries import Entropic, Euclidean, Geometry, PNorm

__all__ = ["Entropic", "Euclidean", "Geometry", "PNorm"]
