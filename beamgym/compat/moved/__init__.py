"""Where the modules and names of earlier releases are now. Each module here covers one part of the source.

``MOVED`` maps an old module to the modules that its names went to. ``RENAMED`` maps an old module to those of its
names that changed, each with its present ``"module:name"``.
"""

from beamgym.compat.moved import agents, channels, core, evaluation, move_networks, schedulers

_PARTS = (agents, channels, core, evaluation, move_networks, schedulers)

MOVED = {old: homes for part in _PARTS for old, homes in part.MOVED.items()}
RENAMED = {old: names for part in _PARTS for old, names in part.RENAMED.items()}
