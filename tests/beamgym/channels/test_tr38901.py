"""TR 38.901's steps. ``benchmarks/sionna/check_tr38901.py`` holds them against Sionna as well."""

import numpy as np
import pytest

from beamgym import InputError
from beamgym.channels.tr38901 import calibration_drop
from beamgym.channels.tr38901.antennas import SectorArray, UserArray
from beamgym.channels.tr38901.calibration import REPORTED, REPORTED_PERCENTILES
from beamgym.channels.tr38901.clusters import AOD, ZOD, Clusters, draw_clusters, folded
from beamgym.channels.tr38901.interference import MeanPattern, sector_covariances
from beamgym.channels.tr38901.large_scale import correlated_in_space, draw_links, independent_normals
from beamgym.channels.tr38901.layout import SECTOR_BEARINGS, Layout, wall_losses_db
from beamgym.channels.tr38901.merging import Stance, merge_rays
from beamgym.channels.tr38901.rays import draw_rays
from beamgym.channels.tr38901.scenarios import INDOOR, LOS, NLOS, SCENARIOS
from tests.oracles.tr38901 import port_responses, ray_matrices

ARRAYS = [
    (SectorArray((2, 3), 2, 2, 0.8), UserArray(4, 2)),
    (SectorArray((1, 4), 1, 3), UserArray(2, 2)),
    (SectorArray((2, 2), 2), UserArray(3, 1)),
]


def layout(name="uma", **changes):
    laws = SCENARIOS[name]
    return Layout(laws, 4.0, laws.site_distance_m, laws.site_height_m, laws.min_distance_m, **changes)


def nearest_links(network, count, rng):
    links = draw_links(network, network.drop_users(count, rng), rng)
    return links.at((np.arange(count), np.abs(links.offset).argmin(axis=1)))


def clusters_of(network, links, rng):
    return draw_clusters(network, links, independent_normals(links, rng), rng)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_calibration_is_within_the_companies_range(scenario):
    drop = calibration_drop(scenario, carrier_ghz=6, users=10_000, seed=0)
    for name, (_, lowest, highest) in REPORTED[scenario].items():
        ours = np.percentile(getattr(drop, name), REPORTED_PERCENTILES)
        assert (ours > np.subtract(lowest, 0.5)).all() and (ours < np.add(highest, 0.5)).all(), name


@pytest.mark.parametrize(("carrier", "noise_less_power"), [(6, -91.99 - 44), (30, -85 - 35)])
def test_the_calibrations_levels_agree_with_its_link_budget(carrier, noise_less_power):
    gain, sir, sinr = 10 ** (np.array(calibration_drop("umi", carrier, 300, 1)) / 10)
    np.testing.assert_allclose(10 * np.log10(gain / sinr - gain / sir), noise_less_power, atol=0.01)
    assert np.array_equal(
        calibration_drop("umi", carrier, 300, 1), calibration_drop("38901-UMi", carrier, 300, 1)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rma",), "uma, umi"),
        (("uma", 0.1), "Use 0.5 to 100"),
        (("uma", 6, 0), "users=0"),
        (("uma", 6, 5, -1), "seed"),
    ],
)
def test_a_bad_calibration_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        calibration_drop(*arguments)


def test_losses_and_chances_are_those_of_the_standards_formulas():
    """At 4 GHz and 1.5 m, UMa's breakpoint is at 640.4 m and UMi's at 240.2 m."""
    distance, height, los = np.array([100, 1000, 100.0]), np.array(1.5), np.array([True, True, False])
    uma, umi = SCENARIOS.values()
    np.testing.assert_allclose(
        uma.path_loss_db(distance, height, 25, 4, los), [84.298, 109.524, 104.197], atol=2e-3
    )
    np.testing.assert_allclose(
        umi.path_loss_db(distance, height, 10, 4, los), [86.474, 119.207, 105.879], atol=2e-3
    )
    np.testing.assert_allclose(umi.los_probability(np.array([5, 100.0]), height), [1, 0.23098], atol=1e-5)
    np.testing.assert_allclose(
        uma.los_probability(np.array(100.0), np.array([1.5, 23])), [0.34767, 0.57080], atol=1e-5
    )
    np.testing.assert_allclose(wall_losses_db(6), [13.402, 30.694], atol=2e-3)


@pytest.mark.parametrize("sites", [7, 19])
def test_with_wrap_around_every_site_has_the_same_neighbours(sites):
    network = layout(sites=sites)
    seen = np.sort_complex(network.offsets(network.site_positions + 30 + 70j).round(6))
    np.testing.assert_allclose(seen, np.tile(seen[0], (sites, 1)), atol=1e-5)
    np.testing.assert_allclose(np.sort(np.abs(network.site_positions))[1:7], 500)


def test_users_are_dropped_as_the_standard_says():
    network = layout(high_loss_share=0.2, car_share=1.0)
    users = network.drop_users(8000, np.random.default_rng(0))
    nearest, inside = np.abs(network.offsets(users.position)).min(axis=1), users.indoor
    assert (nearest - users.depth).min() >= 35 and nearest.max() <= 500 / np.sqrt(3)
    far = 1 - np.pi * (250**2 - 42**2) / (np.sqrt(3) / 2 * 500**2 - np.pi * 42**2)
    assert (nearest > 250).mean() == pytest.approx(far, abs=0.01)
    assert inside.mean() == pytest.approx(0.8, abs=0.015) and users.depth[inside].mean() == pytest.approx(
        25 / 3, abs=0.2
    )
    assert set(users.height[~inside]) == {1.5} and users.height[inside].mean() == pytest.approx(9, abs=0.2)
    cars, walls = users.penetration_db[~inside], (users.penetration_db - users.depth / 2)[inside]
    assert (cars.mean(), cars.std()) == pytest.approx((9, 5), abs=0.3)
    assert walls.mean() == pytest.approx(np.dot(wall_losses_db(4), [0.8, 0.2]), abs=0.3)


@pytest.mark.parametrize(
    ("condition", "log_median", "correlation"), [(NLOS, -6.44, -0.4), (INDOOR, -6.62, -0.5)]
)
def test_the_clusters_have_the_delay_spread_of_the_table_and_it_follows_the_shadowing(
    condition, log_median, correlation
):
    rng, network = np.random.default_rng(0), layout(indoor_share=0.5)
    links = nearest_links(network, 3000, rng)
    links = links.at(links.condition == condition)
    clusters = clusters_of(network, links, rng)
    mean = (clusters.power * clusters.delay).sum(axis=1, keepdims=True)
    spread = np.log10((clusters.power * (clusters.delay - mean) ** 2).sum(axis=1)) / 2
    assert np.median(spread) == pytest.approx(log_median, abs=0.06)
    assert np.corrcoef(spread, links.shadowing)[0, 1] == pytest.approx(correlation, abs=0.08)
    assert (clusters.power[:, 0] == 0).all() and clusters.power.sum(axis=1).min() > 0.99


def test_near_users_of_one_condition_and_floor_have_alike_parameters():
    rng, network = np.random.default_rng(0), layout()
    links = nearest_links(network, 4, rng)._replace(
        offset=np.array([100, 120, 100, 100 + 0j]),
        height=np.array([1.5, 1.5, 1.5, 4.5]),
        condition=np.array([INDOOR, INDOOR, NLOS, INDOOR]),
    )
    roots = np.stack([correlated_in_space(network, links, np.tile(unit[:, None], 7)) for unit in np.eye(4)])
    expected = np.tile(np.eye(4), (7, 1, 1))
    expected[1:, 0, 1] = expected[1:, 1, 0] = np.exp(-20 / np.array([1, 10, 11, 17, 25, 25]))
    np.testing.assert_allclose(np.einsum("kap,kbp->pab", roots, roots), expected, atol=1e-8)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize(("sector", "user"), ARRAYS)
def test_the_merged_paths_give_the_channel_of_all_rays_at_any_frequency(name, sector, user):
    rng, network = np.random.default_rng(1), layout(name, indoor_share=0.3)
    links = nearest_links(network, 12, rng)
    assert set(links.condition) == {LOS, NLOS, INDOOR}
    rays, stance = draw_rays(clusters_of(network, links, rng), rng), Stance(*rng.uniform(-3, 3, (3, 12)))
    paths = merge_rays(rays, stance, sector, user)
    for link in range(12):
        matrices = ray_matrices(rays, link, stance.bearing[link], stance.axis[link], sector, user)
        for hertz in (0, 37e6):
            ours = paths.factors[link].conj() @ np.exp(2j * np.pi * hertz * paths.delay[link])
            np.testing.assert_allclose(
                ours, matrices.T.dot(np.exp(2j * np.pi * hertz * rays.delay[link])).T, atol=1e-9
            )
        if links.condition[link] == LOS:
            np.testing.assert_allclose(paths.factors[link, ..., 0].conj(), matrices[0], atol=1e-12)


def test_the_merged_paths_age_as_all_rays_do():
    """The share of a channel's power that is new after a tenth and a half of a wavelength, in the mean over links."""
    rng, network, (sector, user) = np.random.default_rng(2), layout(), ARRAYS[0]
    rays = draw_rays(clusters_of(network, nearest_links(network, 100, rng), rng), rng)
    stance = Stance(*rng.uniform(-3, 3, (3, 100)))
    paths = merge_rays(rays, stance, sector, user)
    merged = (np.abs(paths.factors) ** 2).sum(axis=(1, 2))
    whole = (
        rays.power
        * np.abs(
            port_responses(
                sector, (rays.angles[:, 0] - stance.bearing[:, None]).ravel(), rays.angles[:, 2].ravel()
            )[:, 0].reshape(100, -1)
        )
        ** 2
    )
    cosine = np.sin(rays.angles[:, 3]) * np.cos(rays.angles[:, 1] - stance.heading[:, None])
    for phase in 2 * np.pi * np.array([0.1, 0.5]):
        ours = np.average(np.exp(1j * phase * paths.cosine - (phase * paths.spread) ** 2 / 2), 1, merged)
        exact = np.average(np.exp(1j * phase * cosine), 1, whole)
        assert np.mean(1 - np.abs(ours) ** 2) == pytest.approx(np.mean(1 - np.abs(exact) ** 2), rel=0.05)


@pytest.mark.parametrize(("sector", "user"), ARRAYS)
def test_the_interference_is_the_mean_over_rays_and_beams(sector, user):
    """One sector sends with the mean covariance of its users. Its rays are drawn 150 times for one other user."""
    rng, network = np.random.default_rng(3), layout(indoor_share=0.5)
    own = clusters_of(network, nearest_links(network, 50, rng), rng)
    azimuth, zenith = own.angles[:, AOD] - SECTOR_BEARINGS[1], folded(own.angles[:, ZOD])
    ports = port_responses(sector, azimuth.ravel(), zenith.ravel()).reshape(50, 21, -1)
    each = np.einsum("uc,uca,ucb->uab", own.power, ports.conj(), ports)
    sent = (each / np.einsum("uaa->u", each)[:, None, None]).mean(axis=0)
    sent = np.kron(np.eye(sector.polarisations) / sector.polarisations, sent)

    victim = own.at(np.full(150, np.abs(np.angle(np.exp(1j * azimuth[:, 0]))).argmin()))
    rays, measured = draw_rays(victim, rng), 0
    for link in range(150):
        matrices = ray_matrices(rays, link, SECTOR_BEARINGS[1], 0.7, sector, user)
        measured += np.einsum("ram,rbm->ab", matrices @ sent, matrices.conj()) / 150
    pattern, clusters = (
        MeanPattern(sector, azimuth, zenith, own.power),
        Clusters(*(a[:1, None] for a in victim)),
    )
    ours = sector_covariances(clusters, np.ones((1, 1)), np.array([0.7]), pattern, sector, user)[0, 1]
    assert np.linalg.norm(ours - measured) < 0.1 * np.linalg.norm(measured)
