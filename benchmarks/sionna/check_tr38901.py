"""Hold ``beamgym.channels.tr38901`` against Sionna's TR 38.901 V16.1, on links of the same geometry.

    python -m benchmarks.sionna.check_tr38901

The links are those that serve users of the calibration's network. Each side draws its own spreads, rays and fading.
It exits with 1 if a difference is past its limit. Sionna's samplers are private, which ties this file to Sionna 2.2.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import tr38901 as theirs
from sionna.sys import gen_tr38901_multicell_topology

from beamgym import BeamSchedEnv
from beamgym.channels.model import Drop
from beamgym.channels.tr38901 import calibration_drop
from beamgym.channels.tr38901.antennas import SectorArray, UserArray
from beamgym.channels.tr38901.cell import attached_users
from beamgym.channels.tr38901.clusters import draw_clusters
from beamgym.channels.tr38901.large_scale import Links
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS, Layout, wall_losses_db
from beamgym.channels.tr38901.merging import PATHS, Stance, merge_rays
from beamgym.channels.tr38901.rays import Rays, draw_rays
from beamgym.channels.tr38901.scenarios import LOS, SCENARIOS
from beamgym.radio.doppler import Motion

CARRIERS_GHZ, PERCENTILES = (4.0, 30.0), (10, 50, 90)
CONDITIONS, SPREADS = ("line of sight", "none", "indoors"), ("DS", "ASD", "ASA", "ZSD", "ZSA")
SPREAD_LINKS, CHANNEL_LINKS = 16_000, 2000
NETWORK_BATCHES = 15  # of 570 users, for each kind of wall
SECTOR, USER = SectorArray((4, 8), 2), UserArray(4, 2)
SUBBANDS, BANDWIDTH_MHZ, SPEED_MPS, LAG_MS, LAGS = 7, 38.16, 30 / 3.6, 1.0, (1, 5)
LOSS_LIMIT, SPREAD_LIMIT, RATIO_LIMIT_DB = 1e-4, 0.1, 1.0


def layout_of(name: str, carrier_ghz: float, **changes: float) -> Layout:
    laws = SCENARIOS[name]
    return Layout(laws, carrier_ghz, laws.site_distance_m, laws.site_height_m, laws.min_distance_m, **changes)


def served_links(layout: Layout, count: int, rng: np.random.Generator) -> tuple[Links, np.ndarray]:
    """Links in the frames of their sectors, and how deep indoors their users are."""
    attached = attached_users(layout, SectorArray(), count, rng)
    links = attached.links.at(attached.serving)
    return links._replace(
        offset=links.offset * np.exp(-1j * SECTOR_BEARINGS[attached.sector])
    ), attached.users.depth


def chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))


def their_model(
    layout: Layout,
    links: Links,
    depth: np.ndarray,
    stance: Stance | None = None,
    walls: str = "low",
    **options: Any,
) -> Any:
    """Sionna's model, with each link as a network of its own. It has the arrays only if there is a ``stance``."""
    hertz, count = layout.carrier_ghz * 1e9, len(depth)
    arrays = [(1, 1, "single", "V", "omni")] * 2
    if stance is not None:
        arrays = [(1, USER.places, "dual", "VH", "omni"), (*SECTOR.shape, "dual", "cross", "38.901")]
    panels = [theirs.PanelArray(*each, hertz, precision=options.get("precision")) for each in arrays]
    model = getattr(theirs, layout.scenario.name)(
        hertz, walls, *panels, "downlink", spec_version="16.1", **options
    )

    def points(*columns: Any) -> torch.Tensor:
        return torch.tensor(
            np.stack(np.broadcast_arrays(np.zeros(count), *columns)[1:], -1)[:, None], dtype=model.dtype
        )

    axis, heading = (0.0, 0.0) if stance is None else (stance.axis, stance.heading)
    model.set_topology(
        points(links.offset.real, links.offset.imag, links.height),
        points(0, 0, layout.site_height_m),
        points(axis - np.pi / 2, 0, 0),
        points(0, 0, 0),
        points(SPEED_MPS * np.cos(heading), SPEED_MPS * np.sin(heading), 0),
        torch.tensor(depth[:, None] > 0),
        los=torch.tensor(links.outdoor_los[:, None, None]),
        distance_2d_in=torch.tensor(depth[:, None], dtype=model.dtype),
    )
    return model


def loss_differences(layout: Layout, rng: np.random.Generator) -> dict[str, float]:
    """The largest differences, over links to all sites. Both sides take the same environment heights."""
    attached = attached_users(layout, SectorArray(), 300, rng)
    links = Links(*(each.ravel() for each in attached.links))
    depth, laws, distance = attached.users.depth.repeat(layout.sites), layout.scenario, np.abs(links.offset)
    scenario = their_model(layout, links, depth, precision="double")._scenario
    ground = laws.environment_height(distance, links.height, rng.random((2, len(depth))))
    scenario._sample_environment_height = lambda *_: torch.tensor(ground[:, None, None])
    scenario._compute_pathloss_basic()
    loss = laws.path_loss_db(
        distance, links.height, layout.site_height_m, layout.carrier_ghz, links.outdoor_los, ground
    )
    chance = laws.los_probability(distance - depth, links.height)
    found = {
        "path loss (dB)": np.abs(loss - scenario.basic_pathloss.numpy().ravel()).max(),
        "line-of-sight probability": np.abs(chance - scenario.los_probability.numpy().ravel()).max(),
    }
    if layout.carrier_ghz >= 6:  # Under 6 GHz, Sionna has the standard's older wall of 20 dB.
        for walls, ours in zip(("low", "high"), wall_losses_db(layout.carrier_ghz), strict=True):
            sampler = their_model(layout, links, depth, walls=walls, precision="double")._lsp_sampler
            sampler._sample_o2i_penetration_random = lambda _: 0.0
            gap = getattr(sampler, f"_o2i_{walls}_loss")().numpy().ravel() - (ours + 0.5 * depth) * (
                depth > 0
            )
            found[f"{walls}-loss wall (dB)"] = np.abs(gap).max()
    return found


def our_rays(layout: Layout, links: Links, rng: np.random.Generator) -> Rays:
    return draw_rays(draw_clusters(layout, links, rng.standard_normal((len(links.offset), 7)), rng), rng)


def our_spreads(rays: Rays) -> np.ndarray:
    """(5, links): the root-mean-square delay spread, and the circular angular spreads of the standard's annex A."""
    power = rays.power / rays.power.sum(axis=1, keepdims=True)
    delay = np.sqrt((power * (rays.delay - (power * rays.delay).sum(axis=1, keepdims=True)) ** 2).sum(axis=1))
    return np.vstack(
        [delay, np.sqrt(-2 * np.log(np.abs((power[:, None] * np.exp(1j * rays.angles)).sum(axis=2)))).T]
    )


def their_spreads(model: Any) -> np.ndarray:
    drawn = model._ray_sampler(model._lsp), model._lsp, model._scenario
    angular = theirs.angular_spreads_from_rays(*drawn)
    spreads = [theirs.delay_spread_from_rays(*drawn), *(angular[name.lower()] for name in SPREADS[1:])]
    return np.array([each.numpy().ravel() for each in spreads])


def spread_ratios(name: str, carrier_ghz: float, condition: int, rng: np.random.Generator) -> np.ndarray:
    """Our ``PERCENTILES`` over Sionna's (3, 5), among links of one condition."""
    layout = layout_of(name, carrier_ghz, indoor_share=float(CONDITIONS[condition] == "indoors"))
    links, depth = served_links(layout, 4000, rng)
    chosen = np.resize(np.flatnonzero(links.condition == condition), SPREAD_LINKS)
    ours, sionnas = [], []
    for part in (chosen[each] for each in chunks(SPREAD_LINKS, 1000)):
        ours.append(our_spreads(our_rays(layout, links.at(part), rng)))
        sionnas.append(their_spreads(their_model(layout, links.at(part), depth[part])))
    return np.divide(*(np.percentile(np.hstack(each), PERCENTILES, axis=1) for each in (ours, sionnas)))


class MergedLinks:
    """Some links as a channel model, so that the env's own fading and sub-bands make their channels."""

    rank, reference_gain, by_antenna = PATHS, 1.0, True

    def __init__(self, layout: Layout, links: Links, stance: Stance) -> None:
        self.layout, self.links, self.stance = layout, links, stance

    def draw(self, rng: np.random.Generator) -> Drop:
        paths = merge_rays(our_rays(self.layout, self.links, rng), self.stance, SECTOR, USER)
        return Drop(
            paths.factors.reshape(-1, *paths.factors.shape[2:]),
            delays=paths.delay,
            los=(self.links.condition == LOS)[:, None] & (np.arange(PATHS) == 0),
            motion=Motion(np.full(len(paths.delay), SPEED_MPS), paths.cosine, paths.spread),
        )


def our_channels(layout: Layout, links: Links, stance: Stance, seed: int) -> np.ndarray:
    """(time, links, sub-band, user antenna, port)."""
    count = len(links.offset)
    sizes = {
        "antennas": SECTOR.shape,
        "polarisations": 2,
        "users": count,
        "user_antennas": USER.antennas,
        "streams": 1,
    }
    radio = {
        "fading": "doppler",
        "los": "steady",
        "speed_mps": SPEED_MPS,
        "slot_ms": LAG_MS,
        "subbands": SUBBANDS,
    }
    env = BeamSchedEnv(
        channels=MergedLinks(layout, links, stance), carrier_ghz=layout.carrier_ghz, **sizes, **radio
    )
    env.reset(seed=seed)
    channels = [env.channel]
    for _ in range(max(LAGS)):
        env.step(np.zeros(env.action_space.shape))
        channels.append(env.channel)
    return np.reshape(channels, (len(channels), SUBBANDS, count, USER.antennas, -1)).swapaxes(1, 2)


def their_channels(layout: Layout, links: Links, depth: np.ndarray, stance: Stance) -> np.ndarray:
    model = their_model(layout, links, depth, stance, enable_pathloss=False, enable_shadow_fading=False)
    taps, delays = (each.numpy() for each in model(max(LAGS) + 1, 1000 / LAG_MS))
    centres = (np.arange(SUBBANDS) - (SUBBANDS - 1) / 2) * BANDWIDTH_MHZ * 1e6 / SUBBANDS
    turns = np.exp(-2j * np.pi * delays[:, 0, 0, :, None] * centres)
    return np.einsum("lampt,lpf->tlfam", taps[:, 0, :, 0], turns, optimize=True)


def channel_figures(channels: np.ndarray) -> dict[str, np.ndarray]:
    """For each link and sub-band, in dB."""

    def unlike(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The share of one channel's power that no multiple of the other explains."""
        shared, *own = (
            np.einsum("lfam,lfam->lf", a.conj(), b) for a, b in ((one, other), (one, one), (other, other))
        )
        return 10 * np.log10(np.maximum(1 - np.abs(shared) ** 2 / (own[0] * own[1]).real, 1e-9))

    now = channels[0].astype(np.complex128)
    values = np.linalg.svd(now, compute_uv=False)
    return {
        "first over second singular value": 20 * np.log10(values[..., 0] / values[..., 1]),
        "power": 10 * np.log10((np.abs(now) ** 2).mean(axis=(2, 3))),
        **{
            f"change in {lag * LAG_MS:g} ms": unlike(now, channels[lag].astype(np.complex128)) for lag in LAGS
        },
        "change in one sub-band": unlike(now[:, 1:], now[:, :-1]),
    }


def channel_percentiles(layout: Layout, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Of each figure, our ``PERCENTILES`` and Sionna's."""
    links, depth = served_links(layout, CHANNEL_LINKS, rng)
    found = []
    for seed, part in enumerate(chunks(CHANNEL_LINKS, 25)):
        stance = Stance(np.zeros(len(depth[part])), *(2 * np.pi * rng.random((2, len(depth[part])))))
        both = (
            our_channels(layout, links.at(part), stance, seed),
            their_channels(layout, links.at(part), depth[part], stance),
        )
        found.append([channel_figures(each) for each in both])
    return {
        name: np.array(
            [np.percentile([pair[side][name] for pair in found], PERCENTILES) for side in range(2)]
        )
        for name in found[0][0]
    }


def their_network(layout: Layout) -> list[Any]:
    """Ten of Sionna's networks, with our wrap-around: the copies that Sionna adds do not continue its grid."""
    topology = list(gen_tr38901_multicell_topology(layout.scenario.name, 10, 1, layout.carrier_ghz * 1e9))
    users, virtual_sites = topology[0].numpy()[..., :2] @ [1, 1j], topology[7]
    turn = np.exp(1j * SECTOR_BEARINGS[0])  # from Sionna's grid to ours
    offsets = layout.offsets(users.ravel() * turn).reshape(*users.shape, -1) / turn
    sites = (users[..., None] - offsets).swapaxes(1, 2).repeat(len(SECTOR_BEARINGS), axis=1)
    virtual_sites[..., :2] = torch.tensor(np.stack([sites.real, sites.imag], axis=-1))
    return topology


def calibration_differences(name: str, carrier_ghz: float) -> dict[str, float]:
    """The largest gaps in dB over the percentiles 2 to 98, against Sionna's own users, losses and shadowing."""
    sionna.phy.config.seed, hertz, gains = 1, carrier_ghz * 1e9, []
    antenna = theirs.PanelArray(1, 1, "single", "V", "omni", hertz)
    for walls in ("low", "high"):
        model = getattr(theirs, SCENARIOS[name].name)(
            hertz, walls, antenna, antenna, "downlink", spec_version="16.1"
        )
        for _ in range(NETWORK_BATCHES):
            model.reset_topology()
            model.set_topology(*their_network(layout_of(name, carrier_ghz)))
            scenario, large = model._scenario, model._lsp
            # Sionna's sectors face between two neighbouring sites. They are turned to face one, as ours do.
            azimuth = scenario.los_aod.deg2rad() - scenario.bs_orientations[..., :1] - np.pi / 6
            port = SectorArray(elements_per_port=10).port_gain(
                azimuth.numpy(), scenario.los_zod.deg2rad().numpy()
            )
            gains.append(port * large.sf.numpy() * 10 ** (-large.pathloss.numpy().astype(float) / 10))
    ordered, ours = np.sort(np.concatenate(gains), axis=1), calibration_drop(name, carrier_ghz, 100_000)
    own, others, points = ordered[:, -1], ordered[:, :-1].sum(axis=1), np.arange(2, 99)
    return {
        what: np.abs(np.percentile(mine, points) - np.percentile(10 * np.log10(sionnas), points)).max()
        for what, mine, sionnas in (
            ("coupling gain", ours.coupling_gain_db, own),
            ("SIR", ours.sir_db, own / others),
        )
    }


def main() -> int:
    sionna.phy.config.seed, rng, passed = 0, np.random.default_rng(0), True
    for name in SCENARIOS:
        for carrier in CARRIERS_GHZ:
            print(f"{SCENARIOS[name].name} at {carrier:g} GHz")
            for what, gap in loss_differences(layout_of(name, carrier), rng).items():
                print(f"  {what}: largest difference {gap:.1e}")
                passed &= gap <= LOSS_LIMIT
            for condition, label in enumerate(CONDITIONS):
                gaps = np.abs(spread_ratios(name, carrier, condition, rng) - 1).max(axis=0)
                listed = ", ".join(f"{spread} {gap:.1%}" for spread, gap in zip(SPREADS, gaps, strict=True))
                print(f"  {label}: largest difference at the percentiles {PERCENTILES}: {listed}", flush=True)
                passed &= gaps.max() <= SPREAD_LIMIT
        print(
            f"{SCENARIOS[name].name} at {CARRIERS_GHZ[0]:g} GHz, 4 × 64 channels: the percentiles {PERCENTILES} in dB"
        )
        found = channel_percentiles(layout_of(name, CARRIERS_GHZ[0]), rng)
        for what, (ours, sionnas) in found.items():
            print(f"  {what}: ours {ours.round(1)}, Sionna's {sionnas.round(1)}", flush=True)
        passed &= np.abs(np.subtract(*found["first over second singular value"])).max() <= RATIO_LIMIT_DB
    for name in SCENARIOS:
        for what, gap in calibration_differences(name, CARRIERS_GHZ[1]).items():
            print(
                f"{SCENARIOS[name].name} at {CARRIERS_GHZ[1]:g} GHz, {what}: largest difference {gap:.2f} dB"
            )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
