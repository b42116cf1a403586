"""Sizes past which ftdrl refuses, or changes method. docs/limits.md gives the reasons."""

MAX_DIMENSION = 1_000_000
MAX_HESSIAN_DIMENSION = 2_000
MAX_EXPRESSION_DEPTH = 100
MAX_FILE_BYTES = 2**30
MAX_DENSE_ENTRIES = 500_000_000
MAX_ROUNDS = 10_000_000
