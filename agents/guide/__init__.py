"""The guide network, which chooses the beams of an NR cell and steers the greedy choice of its layers.

``docs/guide-network.md`` describes it. Deciding needs only ``network`` and ``agent``, which import no torch.
"""
