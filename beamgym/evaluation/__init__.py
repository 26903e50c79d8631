"""Play policies on the same drops, fading and arrivals, and measure them. See ``docs/benchmarking.md``."""

from beamgym.evaluation.comparing import compare, compare_scenarios, evaluate
from beamgym.evaluation.metrics import weakest_users_metric
from beamgym.evaluation.results import Comparison, Result, Standings
from beamgym.evaluation.scenarios import SUITES, Scenario, Suite, swept

__all__ = [
    "SUITES",
    "Comparison",
    "Result",
    "Scenario",
    "Standings",
    "Suite",
    "compare",
    "compare_scenarios",
    "evaluate",
    "swept",
    "weakest_users_metric",
]
