"""A history that takes its losses in batches, so that a round which only adds to it costs next to nothing."""

from collections.abc import Iterable
from typing import NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.history.history import History
from ftdrl.history.spaces import Space
from ftdrl.losses.loss import Loss
from ftdrl.losses.score import ScoreLoss, gathered
from ftdrl.numerics.growing import GrowingList

# A backlog is added to the history once it has so many losses.
MAX_BACKLOG = 1024


class BufferedHistory(NamedTuple):
    """The `history` is in the coordinates of the `space`. The `backlog` has losses as they were read, with weights."""

    space: Space
    history: History
    backlog: GrowingList = GrowingList()

    @classmethod
    def of(cls, geometry: Geometry, losses: Iterable[Loss] = ()) -> "BufferedHistory":
        space = Space.least_for(geometry)
        return cls(space, History.of(space.geometry.dim)).plus(losses)

    def plus(self, losses: Iterable[Loss]) -> "BufferedHistory":
        weighted = [(loss, 1.0) for loss in losses]
        longer = BufferedHistory(self.space, self.history, self.backlog.plus(weighted))
        # Any other loss is no quicker to add in a batch, and may take much room while it waits.
        can_wait = all(type(loss) is ScoreLoss or self._is_sparse(loss) for loss, _ in weighted)
        return longer if can_wait and len(longer.backlog) < MAX_BACKLOG else longer.settled()

    def _is_sparse(self, loss: Loss) -> bool:
        return not self.space.is_whole and loss.columns_used() is not None

    def settled(self) -> "BufferedHistory":
        """Return it with no backlog."""
        return self.with_losses_added()[0] if self.backlog else self

    def with_losses_added(self) -> tuple["BufferedHistory", list[Loss]]:
        """Also return the backlog as it was added, in the new space."""
        losses = gathered(self.backlog)
        space = self.space.admitting(losses)
        losses = [space.inner_loss(loss) for loss in losses]
        return BufferedHistory(space, self.space.carried_history(self.history, space).plus(losses)), losses

    def written_out(self) -> History:
        """Return the history in all the coordinates."""
        space, history, _ = self.settled()
        return space.carried_history(history, Space(space.outer))
