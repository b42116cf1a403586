"""A template's rows as the losses of a run."""

from typing import Any

from ftdrl.geometry import Geometry
from ftdrl.losses.sequences import VectorLosses
from ftdrl.templates.template import Bindings


class TemplateLosses(VectorLosses):
    """Many rounds at once come from the vector. One round is bound to the template, which is far quicker."""

    def __init__(self, bindings: Bindings, geometry: Geometry) -> None:
        self._bindings = bindings
        self._first = 0
        super().__init__(bindings, geometry)

    def __getstate__(self) -> dict[str, Any]:
        """The copy shares no variables with the template, so it goes by the vector alone."""
        return super().__getstate__() | {"_bindings": None}

    def _loss_of(self, t: int) -> Any:
        if self._bindings is None or self._bindings.template._compiled_loss(self.geometry) is None:
            return super()._loss_of(t)
        return self._bindings.row(self._first + t).loss_on(self.geometry)

    def window(self, start: int, stop: int) -> "VectorLosses":
        part: Any = super().window(start, stop)
        part._bindings = self._bindings
        part._first = self._first + start
        return part
