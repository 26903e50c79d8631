"""Agents that are policies of Stable-Baselines3: the shared network, stock perceptrons, and your own models."""
