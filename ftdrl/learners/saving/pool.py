"""The part of the schema that holds a pool. Its members are stored as learners are, but without a geometry."""

from itertools import islice
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.guarantees.pool import NEVER_MOVING, POOL, Mixing
from ftdrl.learners.members import NeverMoving, SharingMember, Standing
from ftdrl.learners.pool import Pool, PoolState
from ftdrl.learners.saving import schema
from ftdrl.learners.saving.functions import Document, vector
from ftdrl.learners.saving.geometry import read_geometry, write_geometry
from ftdrl.learners.saving.vectors import read_buffered, read_points, write_buffered, write_points
from ftdrl.learners.tolerance import Rho


def write_pool(pool: Pool) -> Document:
    if type(pool) is not Pool or not all(isinstance(member, SharingMember) for member in pool._members):
        raise FtdrlError(
            "A pool can be stored in this format only if it is no subclass, and each member is one of ftdrl's, "
            "made new on the pool's own geometry. The format holds no code; use pickle."
        )
    state: PoolState = pool._state.algorithm
    return {
        "algorithm": POOL,
        "doubling": False,
        "settings": schema.write_settings(pool),
        "geometry": write_geometry(pool.geometry),
        "warned": pool._warned,
        "state": schema.write_shared_state(pool._state),
        "members": [_write_member(learner, standing) for learner, standing in zip(pool.members, state.standings)],
        "deficits": np.array(state.mixing.deficits),
        "paid": state.mixing.paid,
        "temperature": state.mixing.temperature,
        "rounds": list(state.points),
        "points": write_points((point for points in state.points.values() for point in points), pool.geometry.dim),
        "history": state.history and write_buffered(state.history),
    }


def read_pool(document: Document, function: Rho, variables: Any) -> Pool:
    geometry = read_geometry(document["geometry"], variables)
    stored = document["members"]
    learners = [
        NeverMoving(geometry, x1=each["settings"].get("x1"))
        if each["algorithm"] == NEVER_MOVING
        else schema.new_learner(each, geometry, function)
        for each in stored
    ]
    pool = Pool(geometry, learners)
    # The members have settings of their own, so these are not passed on.
    vars(pool).update(schema.read_settings(document["settings"], function), _warned=bool(document["warned"]))

    standings = tuple(map(_read_standing, stored, learners))
    mixing = Mixing(
        tuple(vector(document["deficits"], len(stored)).tolist()), document["paid"], document["temperature"]
    )
    if min(mixing.deficits) != 0 or not mixing.temperature >= 0:
        raise ValueError("its members' weights are not weights")
    listed = iter(read_points(document["points"], len(document["rounds"]) * len(stored), geometry.dim))
    points = {played: tuple(islice(listed, len(stored))) for played in document["rounds"]}
    history = document["history"] and read_buffered(document["history"], geometry)

    state = schema.read_shared_state(document["state"], PoolState(standings, mixing, points, history), geometry)
    state.step.members = tuple(standing.step for standing in standings)
    pool._state = state
    pool._round_ended(state, None)
    return pool


def _write_member(learner: Any, standing: Standing) -> Document:
    assert standing.state is not None
    if type(learner) is NeverMoving:
        stored = {"algorithm": NEVER_MOVING, "settings": schema.write_settings(learner)}
        return stored | {"state": schema.write_shared_state(standing.state), "why_out": standing.why_out}
    return schema.write_algorithm(learner, standing.state) | {"why_out": standing.why_out}


def _read_standing(stored: Document, learner: Any) -> Standing:
    if type(learner) is NeverMoving:
        state = schema.read_shared_state(stored["state"], None, learner.geometry)
    else:
        state = schema.read_state(stored["state"], learner)
    return Standing(state.step, state, stored["why_out"])
