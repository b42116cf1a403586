"""The part of the schema that holds a long history's summary, and minorants."""

from ftdrl.history.history import History
from ftdrl.history.quadratic_model import Expansion, GramNorm, QuadraticModel
from ftdrl.history.stacks import Stack
from ftdrl.history.surrogate import Surrogate
from ftdrl.learners.saving.functions import Document, read_store, vector, write_store
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.objective import Coast

# In the order of the fields that they hold.
_MINORANT = ("value", "intercept", "slope", "size", "slope_size", "depth", "curvature")
_EXPANSION = ("hessian", "squares", "offset_squares", "radius", "steepest", "rows_summed")


def write_minorant(minorant: Minorant) -> Document:
    return dict(zip(_MINORANT, minorant, strict=True))


def read_minorant(minorant: Document) -> Minorant:
    return Minorant(*(minorant[key] for key in _MINORANT))


def write_summary(history: History) -> Document | None:
    if history.summary is None:
        return None
    model, threshold, seen, live = history.summary
    anchor, gram_norm, expansion = model.anchor, model.gram_norm, model.expansion
    keys = [*history.stores, *history.groups]
    parts = [
        {"part": keys.index(key), "seen": count, "live": write_store(live[key]) if key in live else None}
        for key, count in seen.items()
    ]
    return dict(zip(_EXPANSION, expansion[1:], strict=True)) | {
        "anchor": anchor,
        "root": gram_norm.root,
        "inverse": gram_norm.inverse,
        "minorant": write_minorant(expansion.tangent),
        "threshold": threshold,
        "parts": parts,
    }


def read_summary(summary: Document, history: History) -> Surrogate:
    keys = [*history.stores, *history.groups]
    expansion = Expansion(read_minorant(summary["minorant"]), *(summary[key] for key in _EXPANSION))
    model = QuadraticModel(
        vector(summary["anchor"], history.dim), GramNorm(summary["root"], summary["inverse"]), expansion
    )
    model.at(model.anchor)  # Fails now if the shapes disagree.
    seen = {keys[part["part"]]: int(part["seen"]) for part in summary["parts"]}
    live = {keys[part["part"]]: Stack(read_store(part["live"]).rows) for part in summary["parts"] if part["live"]}
    return Surrogate(model, summary["threshold"], seen, live)


def write_coast(coast: Coast | None, history: History) -> Document | None:
    if coast is None or history.summary is None or coast.model is not history.summary.model:
        return None
    return {
        "rest": write_minorant(coast.rest),
        "modelled": write_minorant(coast.modelled),
        "mirror_point": coast.theta,
        "slope": coast.slope,
        "saved": coast.saved,
    }


def read_coast(coast: Document, summary: Surrogate) -> Coast:
    parts = (read_minorant(coast["modelled"]), read_minorant(coast["rest"]))
    return Coast(summary.model, *parts, coast["mirror_point"], coast["slope"], coast["saved"])
