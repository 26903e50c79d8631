"""Learned schedulers: the network, imitation, reinforcement learning and the shipped weights."""
