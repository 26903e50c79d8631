"""TR 38.901's equation 7.5-22, a ray and an element at a time, with positions in wavelengths."""

import numpy as np


def element_field(azimuth, zenith):
    """Table 7.3-1, as it is written."""
    azimuth, zenith = np.degrees(np.angle(np.exp(1j * azimuth))), np.degrees(zenith)
    vertical = -np.minimum(12 * ((zenith - 90) / 65) ** 2, 30)
    horizontal = -np.minimum(12 * (azimuth / 65) ** 2, 30)
    return 10 ** ((8 - np.minimum(-(vertical + horizontal), 30)) / 20)


def port_responses(sector, azimuth, zenith):
    """(rays, ports of one polarisation). A port's elements lie evenly about its place."""
    count, spacing = sector.elements_per_port, sector.element_spacing
    y, z = np.sin(zenith) * np.sin(azimuth), np.cos(zenith)
    column = sum(
        np.exp(2j * np.pi * spacing * (element - (count - 1) / 2) * (z - np.cos(sector.tilt)))
        for element in range(count)
    )
    # Its sign is one more phase that all ports share, and a ray's phase is uniform anyway.
    port = element_field(azimuth, zenith) * np.abs(column) / np.sqrt(count)
    places = [(0.5 * c, spacing * count * r) for r in range(sector.shape[0]) for c in range(sector.shape[1])]
    return np.column_stack([port * np.exp(2j * np.pi * (y * across + z * up)) for across, up in places])


def ray_matrices(rays, link, bearing, axis, sector, user):
    """Each ray's part (rays, user antennas, ports) of the matrix H in y = H x."""
    aod, aoa, zod, zoa = rays.angles[link]
    sent = port_responses(sector, aod - bearing, zod)
    sector_slants = np.radians([0] if sector.polarisations == 1 else [45, -45])
    rows = []
    for antenna in range(user.antennas):
        place, slant = antenna // user.polarisations, np.pi / 2 * (antenna % user.polarisations)
        phase = np.exp(2j * np.pi * 0.5 * place * np.sin(zoa) * np.cos(aoa - axis))
        received = np.array([np.cos(slant), np.sin(slant)]) @ rays.polarisation[link].conj()
        weights = [
            np.sqrt(rays.power[link]) * phase * (received @ [np.cos(s), np.sin(s)]) for s in sector_slants
        ]
        rows.append(np.hstack([weight[:, None] * sent for weight in weights]))
    return np.stack(rows, axis=1)
