"""Arrays, their batches and their rounding, and the affine minorants that every bound is made from."""
