"""The move network of the NR cell, which reads the reported CSI, the ACKs and the buffers."""
