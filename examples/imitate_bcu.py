"""Teach the pair network to imitate BCU, then compare the two on drops that it has not seen.

The sizes keep this to seconds. Leave out ``keywords``, ``rounds`` and ``envs`` for the real thing.
"""

from agents.training import Settings, train
from beamgym.evaluation import compare
from beamgym.reports import report_text

keywords = {"antennas": 16, "users": 10, "streams": 5, "max_episode_steps": 100}
run = train(Settings(algo="dagger", expert="bcu", keywords=keywords, rounds=2, envs=8, validation_episodes=2))

comparison = compare({"bcu": "bcu", "student": run}, episodes=3, **keywords)
print(report_text(comparison))
