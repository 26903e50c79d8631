"""Building blocks for compiled kernels. Nothing here knows about radio."""
