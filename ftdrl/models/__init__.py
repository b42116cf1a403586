"""Linear models of a data set: their losses, how well they did, and their predictions."""
