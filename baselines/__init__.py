"""The paper's schedulers, simple heuristics and the optimum, each as a policy and as a function of arrays."""

from beamgym.compat.aliases import install_aliases

install_aliases()
