"""How pictures tell apart policies that know different things, since only equals can be compared fairly."""

from collections.abc import Iterable, Mapping

from beamgym.own import load_entry
from beamgym.policies.registry import SHIPPED
from beamgym.stage import KNOWLEDGE

PANEL_TITLES = {
    "statistical": "Knows the statistics",
    "feedback": "Knows the feedback too",
    "reported": "Knows the estimate too",
    "instantaneous": "Knows the true channel",
}
"""The title of the panel for each level of ``knows``."""


def ordered_levels(levels: Iterable[str]) -> list[str]:
    """Each of these ``levels`` once, from the least knowledge to the most."""
    return sorted(set(levels), key=KNOWLEDGE.index)


def solver_levels(names: Iterable[str]) -> dict[str, str]:
    """The declared level of each shipped solver among these ``names``. An agent's level depends on its env."""
    entries = {name: SHIPPED.get(name, "") for name in names}
    return {
        name: getattr(load_entry(entry), "knows", "statistical")
        for name, entry in entries.items()
        if entry.startswith("baselines.")
    }


def with_level(label: str, name: str, levels: Mapping[str, str]) -> str:
    """The ``label`` of the policy ``name`` in a legend. It gains the policy's level if the ``levels`` differ."""
    return f"{label} [{levels[name]}]" if name in levels and len(set(levels.values())) > 1 else label
