"""A network's slot as plain ASCII: its map, and a line for each cell."""

import numpy as np

from beamgym.render.network_slot import NetworkSlot
from beamgym.render.text import MAP_COLUMNS, SHADES

COLUMNS, MOST_LINES = 96, 36
CHARACTER_ASPECT = 2.0  # A character is about twice as high as it is wide.
DIGIT_DB = 3


def network_text(slot: NetworkSlot) -> str:
    """The map, then each cell's power on its beams, its rates and its users' SINRs."""
    antennas = slot.config.num_antennas
    width = -(-antennas // MAP_COLUMNS)
    power = np.add.reduceat(slot.beam_shares, np.arange(0, antennas, width), axis=1)
    relative = np.divide(power, power.max(axis=1, keepdims=True), out=np.zeros_like(power), where=power > 0)
    shades = SHADES[np.ceil(relative * (len(SHADES) - 1)).astype(int)]
    grouped = f", {width} beams to a column" if width > 1 else ""
    lines = [
        slot.headline,
        f"{slot.layout.title}.",
        f"[n]: the array of cell n, .: a waiting user, 0 to 9: a scheduled user's SINR in steps of {DIGIT_DB} dB.",
        *_map(slot),
        f"Power sent on each beam, from ' ' to '@'{grouped}. Delivered rates in bit/s/Hz.",
        f"cell |{' ' * power.shape[1]}| {'rate':>7} {'average':>7}  SINR of each user (dB)",
    ]
    for cell, row in enumerate(shades):
        sinrs = " ".join("  ." if np.isnan(each) else f"{round(each):3d}" for each in slot.sinr_db[cell])
        lines.append(
            f"{cell:4d} |{''.join(row)}| {slot.rates[cell]:7.2f} {slot.average_rate[cell]:7.2f}  {sinrs}"
        )
    return "\n".join(lines) + "\n"


def _map(slot: NetworkSlot) -> list[str]:
    layout, (low, high) = slot.layout, slot.layout.bounds()
    span = high - low
    unit = max(span.real / (COLUMNS - 1), span.imag / CHARACTER_ASPECT / (MOST_LINES - 1))

    def place(point: complex) -> tuple[int, int]:
        return round((high - point).imag / unit / CHARACTER_ASPECT), round((point - low).real / unit)

    grid = np.full((place(low)[0] + 1, place(high)[1] + 1), " ")
    # Where users share a character, the scheduled one with the lowest SINR shows.
    for user in np.argsort(-np.nan_to_num(slot.sinr_db.ravel(), nan=np.inf)):
        sinr = slot.sinr_db.flat[user]
        grid[place(layout.users.flat[user])] = "." if np.isnan(sinr) else int(np.clip(sinr // DIGIT_DB, 0, 9))
    sites: dict[tuple[int, int], list[str]] = {}
    for cell, array in enumerate(layout.arrays):
        sites.setdefault(place(array), []).append(str(cell))
    for (line, column), cells in sites.items():
        label = list(f"[{','.join(cells)}]")[: grid.shape[1]]
        start = int(np.clip(column - len(label) // 2, 0, grid.shape[1] - len(label)))
        grid[line, start : start + len(label)] = label
    edge = f"+{'-' * grid.shape[1]}+"
    return [edge, *(f"|{''.join(line)}|" for line in grid), edge]
