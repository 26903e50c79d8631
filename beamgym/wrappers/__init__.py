"""Other action spaces for the same environments. ``docs/environment.md`` compares them."""

from beamgym.wrappers.one_pick import OnePickPerStep
from beamgym.wrappers.ordered import OrderedPicks, VectorOrderedPicks
from beamgym.wrappers.users_only import UsersOnly, VectorUsersOnly

__all__ = ["OnePickPerStep", "OrderedPicks", "UsersOnly", "VectorOrderedPicks", "VectorUsersOnly"]
