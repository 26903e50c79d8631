"""Other actions and observations for the same environments. ``docs/wrappers.md`` compares them."""

from beamgym.wrappers.one_pick import OnePickPerStep
from beamgym.wrappers.ordered import OrderedPicks, VectorOrderedPicks
from beamgym.wrappers.per_layer import PerLayer, VectorPerLayer
from beamgym.wrappers.per_user import PerUser, VectorPerUser
from beamgym.wrappers.users_only import UsersOnly, VectorUsersOnly

__all__ = [
    "OnePickPerStep",
    "OrderedPicks",
    "PerLayer",
    "PerUser",
    "UsersOnly",
    "VectorOrderedPicks",
    "VectorPerLayer",
    "VectorPerUser",
    "VectorUsersOnly",
]
