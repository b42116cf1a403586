"""What a run keeps of the rows that it was given, so that a later run learns each label exactly once."""

import base64
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ftdrl.numerics.arrays import Array

# A record of the log: digests of a row's features and its label, its feedback time or delay, its time, and its state.
RECORD = np.dtype([("key", "<u8"), ("label", "<u4"), ("feedback", "<f8"), ("time", "<f8"), ("state", "<i8")])
NO_LABEL = 0
# A state above zero is the learner's round in which the row was played, and means that its label is still awaited.
LEARNED = 0
UNPLAYED = -1
# A row is in this state only while its file is read, and only if the log did not have it.
UNSEEN = -2


@dataclass(frozen=True)
class Seen:
    """The rows of earlier runs.

    Attributes:
        counts, tail, digest: all that a folder of format 2 has. The last `tail` rows have this digest, and they end
            at one of `counts` in a file that has grown.
        awaited: for such a folder, each row with no label yet, as its distance from the last row, and its round.
            None asks for the rows just as format 2 chose them, which verifying such a folder needs.
        log: a record of every row, packed.
        wants_late: asks for the played rows whose labels have now come, instead of the new rows. It is never stored.
    """

    counts: tuple[int, ...] = ()
    tail: int = 0
    digest: str = ""
    awaited: list[list[int]] | None = None
    log: str = ""
    wants_late: bool = False

    def records(self) -> Array:
        packed = zlib.decompress(base64.b64decode(self.log)) if self.log else b""
        by_byte = np.frombuffer(packed, np.uint8).reshape(RECORD.itemsize, -1)
        return by_byte.T.copy().view(RECORD).ravel()

    def with_records(self, records: Array) -> "Seen":
        # Like bytes of all the records go together, since most of them then compress to nothing.
        by_byte = records.view(np.uint8).reshape(-1, RECORD.itemsize).T
        return replace(self, log=base64.b64encode(zlib.compress(by_byte.tobytes())).decode())

    def to_document(self) -> dict[str, Any]:
        """Unused fields are left out, so that the checksums of folders without them still hold."""
        document = asdict(self)
        del document["wants_late"]
        if self.awaited is None:
            del document["awaited"]
        if not self.log:
            del document["log"]
        return document

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Seen":
        fields: Any = document | {"counts": tuple(document["counts"])}
        return cls(**fields)


@dataclass(frozen=True, eq=False)
class Lineage:
    """Where the rounds of a Dataset stand among all the rows that have been seen.

    Attributes:
        records: the log, with this file's rows merged in.
        places: each round's place in it.
        late: how many played rows have their label in this file for the first time.
        arrivals: None, unless the rounds are those rows. Then, how many new rounds began before each label came.
    """

    records: Array
    places: Array
    late: int = 0
    arrivals: Array | None = None

    @property
    def states(self) -> Array:
        return self.records["state"][self.places]

    def take(self, rows: slice | Array) -> "Lineage":
        arrivals = None if self.arrivals is None else self.arrivals[rows]
        return replace(self, places=self.places[rows], arrivals=arrivals)

    def with_states(self, rows: slice | Array, states: Any) -> "Lineage":
        records = self.records.copy()
        records["state"][self.places[rows]] = states
        return replace(self, records=records)
