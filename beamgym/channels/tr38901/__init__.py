"""The urban macro (UMa) and urban micro (UMi) channels of 3GPP TR 38.901 V16.1. See ``docs/tr38901.md``.

The modules follow the steps of its clause 7.5. Each works on the links from any users to any sites.

    layout → large_scale → clusters → rays → merging, and interference for the cells that do not serve a user

``cell`` joins them into the channel model of one sector, and ``calibration`` into the drop of clause 7.8.1.
"""

from beamgym.channels.tr38901.calibration import CalibrationDrop, calibration_drop

__all__ = ["CalibrationDrop", "calibration_drop"]
