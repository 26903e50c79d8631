"""How an id's presets give way to the stages, power and band that a user chose.

``channels/factory.py`` then fits them to the channels and the sizes.
"""

import math
from numbers import Integral, Real
from typing import Any

from beamgym.config import BUDGET, System, settings_of
from beamgym.presets import Keywords, checked_preset
from beamgym.registration import ALL_IDS

_DEFAULT_BANDWIDTH_MHZ = settings_of(System)["bandwidth_mhz"].default


def fitted_presets(values: dict[str, Any]) -> Keywords:
    """An env's keywords, without ``preset`` and the presets that clash with the user's. None is checked yet."""
    values = dict(values)
    if (preset := values.pop("preset", None)) is None:
        return Keywords(values)
    checked_preset("preset", preset)
    keywords = Keywords(values, preset["id"], ALL_IDS.get(preset["id"]), preset["given"])
    _fit_power(keywords)
    _fit_stages(keywords)
    return keywords


def _fit_power(keywords: Keywords) -> None:
    if keywords.get("snr_db") is not None:
        keywords.drop(BUDGET, "snr_db sets the power")
    given = {name: keywords[name] is not None for name in BUDGET if keywords.is_given(name)}
    if given.get("noise_dbm") or given.get("noise_figure_db"):
        keywords.drop(("noise_dbm", "noise_figure_db"), "The noise is given")
    elif any(name in keywords.presets and not is_set for name, is_set in given.items()):
        keywords.drop(BUDGET, "There is no link budget")
    band = keywords.get("bandwidth_mhz")
    if keywords.is_preset("noise_dbm") and isinstance(band, Real) and 0 < float(band) < math.inf:
        widening = float(band) / keywords.presets.get("bandwidth_mhz", _DEFAULT_BANDWIDTH_MHZ)
        noise = keywords["noise_dbm"] + 10 * math.log10(widening)
        keywords.adjust("noise_dbm", noise, f"The noise follows bandwidth_mhz={band}", warn=True)


def _fit_stages(keywords: Keywords) -> None:
    if keywords.get("replay") is True:
        keywords.drop(("fading", "los", "speed_mps", "subbands"), "The fading is replayed")
    if not _is_one_of(keywords.get("fading", "block"), "block", "doppler"):
        keywords.drop(("los", "speed_mps"), "The fading is your own")
    if _is_one_of(keywords.get("traffic", "full"), "full") and _is_one_of(
        keywords.get("weighting"), "m-lwdf", "exp-pf", "shortest-first", "deadline"
    ):
        keywords.adjust("weighting", "pf", "Full buffers have no packets")
    if _is_one_of(keywords.get("receiver"), "separate"):
        keywords.drop(("user_layers",), "The users do not combine their antennas")
    antennas = keywords.get("user_antennas")
    if isinstance(antennas, Integral) and antennas % 2:
        keywords.drop(("user_polarisations",), "An odd number of antennas cannot be pairs")
    if isinstance(antennas, Integral) and keywords.is_preset("user_layers"):
        layers = max(min(keywords["user_layers"], int(antennas)), 1)
        keywords.adjust("user_layers", layers, "A user has at most one layer for each antenna")


def _is_one_of(value: Any, *names: str) -> bool:
    return isinstance(value, str) and value in names
