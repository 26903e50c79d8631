"""What a figure is made of: panels, and the jobs whose values are read into them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from beamgym.jobs import Job


class Effort(NamedTuple):
    """How much is simulated. Drop i has the seed i."""

    drops: int
    blocks: int
    coarse: bool = False

    def points(self, values: Sequence[float]) -> Sequence[float]:
        """The values of a sweep, or if ``coarse`` every other one, the last included."""
        return values[::-2][::-1] if self.coarse else values


class Reading(NamedTuple):
    """One drop's value of a series at ``x``, or its values at each of an array of x."""

    panel: str
    series: str
    x: ArrayLike
    job: Job
    read: Callable[[Any], ArrayLike]


class Panel(NamedTuple):
    """One set of axes."""

    title: str
    xlabel: str
    ylabel: str
    xscale: str = "linear"
    yscale: str = "linear"
    ratio_of: tuple[str, str] | None = None
    """A panel and one of its series. This panel is then that one over that series, drop by drop."""


@dataclass(frozen=True)
class Experiment:
    """A figure or a study. Readings of a panel that is not in ``panels`` go only to the CSV."""

    name: str
    title: str
    panels: Mapping[str, Panel]
    readings: Callable[[Effort, int], Iterable[Reading]]
    """The readings of the drop with this seed."""
    full: Effort
    quick: Effort
    styles: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The line styles of the series that are not policies."""


def job_of(function: Callable[..., Any], keywords: Mapping[str, Any], *arguments: Any) -> Job:
    """A job whose key holds every argument, so that figures, and runs of any effort, share what they can."""
    settings = " ".join(f"{name}={value}" for name, value in sorted(keywords.items()))
    key = f"{function.__name__} {' '.join(map(str, arguments))} {settings}"
    return Job(key, function, (dict(keywords), *arguments))
