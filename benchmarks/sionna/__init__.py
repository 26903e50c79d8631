"""Scripts that make the bundled NR data with Sionna, and check it and the TR 38.901 channels against Sionna.

They need ``pip install sionna-no-rt==2.2.0``, which beamgym itself does not. See ``docs/nr-data.md``.
"""
