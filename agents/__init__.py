"""Learned schedulers. Each family of agents has a folder, and ``family.py`` has the interface that they share."""

from beamgym.compat.aliases import install_aliases

install_aliases()
