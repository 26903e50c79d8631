"""The bounds within which both move networks take their inputs."""

MOST_SNR = 1e5  # Past this, float32 cannot follow a projection. A stronger user is taken to have this.
NO_LIMIT = 1e3  # on what a user can be sent in a slot
SAME_DROP = 0.05  # A user's power changes by less than this share from one slot to the next.
