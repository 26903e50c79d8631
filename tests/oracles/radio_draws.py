"""The random numbers of one episode of an env, which are all that a plain twin takes from it besides the drop."""

import itertools
import math

import numpy as np

from beamgym.compute.draws import complex_normal, uniform


class EnvDraws:
    def __init__(self, simulator, env=0):
        self.config, self.rank = simulator.config, simulator.model.rank
        self.keys = {stage.keyword: stage.keys[env] for stage in simulator.pipeline.stages}

    def sinusoids(self, rows):
        """Phases (16, rows, rank), a uniform shift (U, rank) of the rays' quantiles, headings and speeds (U,)."""
        config, rng = self.config, np.random.default_rng(self.keys["fading"])
        phases = rng.integers(2**32, size=(16, rows, self.rank), dtype=np.uint32)
        shifts, headings = rng.random((config.users, self.rank)), 2 * np.pi * rng.random(config.users)
        return phases * (2 * np.pi / 2**32), shifts, headings, config.draw_speeds(rng) * np.ones(config.users)

    def normals(self, stage, number, shape):
        """The array of CN(0, 1) for a block of fading, or for a measurement."""
        key, size = self.keys[stage], math.prod(shape)
        return np.reshape([complex_normal(key, number * size + index) for index in range(size)], shape)

    def uniforms(self, stage, slot):
        users = self.config.users
        return np.array([uniform(self.keys[stage], slot * users + user) for user in range(users)])

    def frame_normals(self, user, frame, for_size):
        """Endless draws of N(0, 1), for one frame's jitter or size."""
        first = 64 * (2 * ((frame + 1) * self.config.users + user) + for_size)
        return (complex_normal(self.keys["traffic"], n).real * math.sqrt(2) for n in itertools.count(first))
