"""The move network that reads statistical CSI and rate feedback."""
