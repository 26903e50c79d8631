"""Telling an id's presets from the keywords that a user gave, and recording what became of them.

Gymnasium merges the two before the env sees them. So an id's keywords are registered as ``Presets``, which notes
the merge in one more keyword, ``preset``. That is plain data, so a stored spec makes the same env again.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from beamgym.errors import InputError


class Presets(dict[str, Any]):
    """The ``kwargs`` of an id's spec. ``gym.make`` and ``gym.make_vec`` update a copy with the user's keywords."""

    env_id: str | None = None

    @classmethod
    def of(cls, env_id: str, keywords: Mapping[str, Any]) -> "Presets":
        """The ``keywords`` that ``env_id`` sets."""
        presets = cls(keywords)
        presets.env_id = env_id
        return presets

    def update(self, *others: Any, **keywords: Any) -> None:
        if self and self.env_id:
            self.setdefault("preset", {"id": self.env_id, "given": []})
        super().update(overridden(self, dict(*others, **keywords)))


def overridden(keywords: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``keywords`` with a user's ``changes``, which no longer count as presets."""
    merged = {**keywords, **changes}
    if "preset" not in changes and keywords.get("preset") is not None:
        preset = checked_preset("preset", keywords["preset"])
        merged["preset"] = {"id": preset["id"], "given": sorted({*preset["given"], *changes})}
    return merged


def checked_preset(name: str, value: Any) -> Mapping[str, Any]:
    """The check for the keyword ``preset``."""
    if not (
        isinstance(value, Mapping)
        and isinstance(value.get("id"), str)
        and isinstance(value.get("given"), list | tuple)
        and all(isinstance(each, str) for each in value["given"])
    ):
        raise InputError(
            f"{name}={value!r} is not valid. gym.make sets this keyword itself, so leave it out."
        )
    return value


class Keywords(dict[str, Any]):
    """An env's keywords while they are fitted to each other. Only those that are an id's ``presets`` give way."""

    def __init__(
        self,
        values: Mapping[str, Any],
        env_id: str = "",
        presets: Mapping[str, Any] | None = None,
        given: Iterable[str] = (),
    ) -> None:
        super().__init__(values)
        self.env_id, self.presets = env_id, presets or {}
        self._movable = [
            name
            for name, value in self.presets.items()
            if name in values and name not in given and _same(values[name], value)
        ]
        self._reasons: dict[str, tuple[str, bool]] = {}
        self._guesses: dict[str, bool] = {}

    def is_preset(self, name: str) -> bool:
        """Whether the id set this keyword, the user did not, and it has not been dropped."""
        return name in self._movable and name in self

    def is_given(self, name: str) -> bool:
        """Whether the user gave this keyword."""
        return name in self and name not in self._movable

    def adjust(self, name: str, value: Any, reason: str, *, warn: bool = False) -> None:
        """Give a preset another value. ``warn`` is for a change that a user would not foresee."""
        if self.is_preset(name) and not _same(self[name], value):
            self[name], self._reasons[name] = value, (reason, warn)

    def drop(self, names: Iterable[str], reason: str, *, warn: bool = False) -> None:
        """Leave out those of ``names`` that are presets."""
        for name in filter(self.is_preset, names):
            del self[name]
            self._reasons[name] = reason, warn

    def assume(self, sentence: str, *, warn: bool = True) -> None:
        """Note something that had to be guessed."""
        self._guesses[sentence] = warn

    def assumptions(self, config: Any, *, to_warn_of: bool = False) -> tuple[str, ...]:
        """A sentence for each reason why ``config`` departs from the presets, and for each guess."""
        changes: dict[str, list[str]] = {}
        for name in self._movable:
            reason, warn = self._reasons.get(name, ("Some presets have no effect here", False))
            value, preset = getattr(config, name), self.presets[name]
            if not _same(value, preset) and (warn or not to_warn_of):
                changes.setdefault(reason, []).append(f"{name}={_text(value)} in place of {_text(preset)}")
        sentences = (f"{reason}: {'; '.join(each)}." for reason, each in changes.items())
        return (*sentences, *(guess for guess, warn in self._guesses.items() if warn or not to_warn_of))


def _same(value: Any, preset: Any) -> bool:
    """A stored spec has a list for each tuple."""
    if isinstance(preset, tuple):
        return (
            isinstance(value, tuple | list) and len(value) == len(preset) and all(map(_same, value, preset))
        )
    return (value is None or isinstance(value, str | int | float)) and value == preset


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
