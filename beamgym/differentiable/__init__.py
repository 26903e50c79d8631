"""The env's precoders, SINRs and rates in torch, with gradients. ``docs/gradients.md`` shows how to train on them.

H (..., L, K) has a row ``g_nᴴ`` for each of L scheduled layers on K beams, and a precoder W is (..., K, L). Leading
axes are broadcast. Results have the device and the precision of H. A ``mask`` (..., L) is true for the rows that
are scheduled. Without one, the rows of H that are all zero are taken as unused places.
"""

from beamgym.differentiable.precoders import coordinated_rzf, mrt, robust_rzf, rzf, zf
from beamgym.differentiable.receivers import combined_rates, combined_sinrs, predicted_sinrs, rates, sinrs
from beamgym.differentiable.schedules import Scheduled, matrices, scheduled
from beamgym.differentiable.weighted import wmmse

__all__ = [
    "Scheduled",
    "combined_rates",
    "combined_sinrs",
    "coordinated_rzf",
    "matrices",
    "mrt",
    "predicted_sinrs",
    "rates",
    "robust_rzf",
    "rzf",
    "scheduled",
    "sinrs",
    "wmmse",
    "zf",
]
