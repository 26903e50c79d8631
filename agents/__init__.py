"""Learned schedulers: the network, imitation, reinforcement learning and the shipped weights."""

from beamgym.compat.aliases import install_aliases

install_aliases()
