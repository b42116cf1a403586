"""What loading data produces."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array


@dataclass(frozen=True)
class Dataset:
    """One row per round, in play order."""

    features: np.ndarray | csr_array
    """T x n float64. Price relatives for a portfolio."""
    target: np.ndarray | None
    """-1/+1 for classification, floats for regression, None for a portfolio."""
    delays: np.ndarray | None
    """Whole numbers >= 1 as float64, inf where feedback never arrived. None if the data gives no delays."""
    names: tuple[str, ...]
    """One per column of `features`."""
    notes: tuple[str, ...]
    """Short sentences that say what was done to the data."""
