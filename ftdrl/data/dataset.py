"""What loading data produces."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from ftdrl.data.preparation import Preparation
from ftdrl.data.seen import Lineage


@dataclass(frozen=True)
class Backdrop:
    """What `fit` knows of each round besides its features and its target.

    Attributes:
        rows: the row's place in the source, from 0.
        means: the running baseline, from the outcomes that had arrived. For classes it has a column for each.
        lasts: the last known outcome, which for classes is the place of one. NaN is none.
        awaits: under a window, whether the row has not converted, and so still may.
        corrects: under a window, whether the round is a conversion's correction, and so no row of its own.
    """

    rows: np.ndarray
    means: np.ndarray
    lasts: np.ndarray
    awaits: np.ndarray | None = None
    corrects: np.ndarray | None = None

    def take(self, rounds: slice | np.ndarray) -> "Backdrop":
        return replace(self, **{name: part[rounds] for name, part in vars(self).items() if part is not None})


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
    backdrop: Backdrop | None = None
    """What `fit` holds its scores against."""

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
        backdrop = self.backdrop and self.backdrop.take(rows)
        return replace(self, preparation=preparation, lineage=lineage, backdrop=backdrop, **taken)
