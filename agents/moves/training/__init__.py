"""Training the move networks: the agent plays, the simulator labels, and each perceptron is fitted to its table."""
