"""Schedules that grow a layer at a time, for learning a scheduler. ``docs/learning.md`` describes them.

Shapes: B sub-envs, F sub-bands, N rows, K beams of M, at most Ns layers on a sub-band, and C features. The tables
that kernels fill have W columns, which is N rounded up to whole vectors.
"""

from beamgym.partial.features import FEATURES
from beamgym.partial.overview import GreedySchedule, Overview
from beamgym.partial.policy import LayerPolicy
from beamgym.partial.schedule import PartialSchedule
from beamgym.partial.truth import TrueSlot

__all__ = ["FEATURES", "GreedySchedule", "LayerPolicy", "Overview", "PartialSchedule", "TrueSlot"]
