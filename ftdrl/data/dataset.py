"""What loading data produces."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ftdrl.data.preparation import Preparation
from ftdrl.data.seen import Lineage


@dataclass(frozen=True)
class Dataset:
    """One row per round, in play order.

    >>> data = ftdrl.load_data("diabetes", "regression")
    >>> data.features.shape, data.names[-2:], data.take(slice(100)).target.shape
    ((442, 11), ('s6', 'intercept'), (100,))
    """

    features: np.ndarray | csr_array
    """T x n float64. Price relatives for a portfolio."""
    target: np.ndarray | None
    """-1/+1 for two classes, 0, 1, 2, ... for more, floats for regression, None for a portfolio. NaN if pending."""
    delays: np.ndarray | None
    """Whole numbers >= 1 as float64, inf where feedback never arrived. None if the data gives no delays."""
    names: tuple[str, ...]
    """One per column of `features`."""
    notes: tuple[str, ...]
    """Short sentences that say what was done to the data."""
    _: KW_ONLY
    classes: tuple[str, ...] = ()
    """The labels as the data spells them, in the order of their numbers."""
    outcomes: np.ndarray | None = None
    """A regression target in its own units."""
    units: np.ndarray | None = None
    """Under running scales, the target's mean and deviation before each row, as two columns."""
    preparation: Preparation | None = None
    """What `load_data(..., like=)` needs to treat more rows alike."""
    lineage: Lineage | None = None
    """Which rows of the source these are, so that a later run can recognise them."""

    def take(self, rows: slice | np.ndarray) -> "Dataset":
        """Only these rounds, in this order."""
        parts = {name: getattr(self, name) for name in ("features", "target", "delays", "outcomes", "units")}
        count = self.features.shape[0]
        preparation = self.preparation
        if preparation and preparation.last_prices and isinstance(rows, slice):
            # The next prices follow the last round that is kept.
            later = np.prod(self.features[rows.indices(count)[1] :], axis=0)
            preparation = replace(preparation, last_prices=(preparation.last_prices / later).tolist())
        taken = {name: part[rows] for name, part in parts.items() if part is not None}
        lineage = self.lineage.take(rows) if self.lineage and self.lineage.places.size == count else None
        return replace(self, preparation=preparation, lineage=lineage, **taken)
