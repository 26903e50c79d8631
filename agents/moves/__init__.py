"""Move networks: small perceptrons that build a schedule one move at a time. Deciding needs no torch."""

from beamgym.compat.aliases import moved_names

__getattr__ = moved_names(__name__)
