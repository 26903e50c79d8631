"""The TDD frame and the overhead: which slots carry data, and when ACKs and soundings come."""

import numpy as np
import pytest

from beamgym import BeamSchedEnv, InputError, View

CELL = {"antennas": 4, "users": 2, "streams": 2, "beams": 4}
NR = CELL | {"link": "nr", "csi": "reported", "fading": "doppler", "speed_mps": 0.01, "snr_db": 50}


def steps(count, **keywords):
    env = BeamSchedEnv(**keywords)
    env.reset(seed=0)
    return [env.step(np.ones(6)) for _ in range(count)]


def test_a_slot_carries_its_share_and_the_observation_says_so_beforehand():
    shares = 0.75 * np.tile([1, 1, 1, 10 / 14, 0], 2)
    whole, framed = steps(10, **CELL), steps(10, **CELL, frame="DDDSU", overhead=0.25)
    for share, (*_, full), (*_, info) in zip(shares, whole, framed, strict=True):
        np.testing.assert_allclose(info["rates"], share * full["rates"])
        assert (info["users"] >= 0).all() == (info["beams"] >= 0).any() == (share > 0)
    np.testing.assert_allclose(
        [step[0]["data_share"].item() for step in framed], np.roll(shares, -1), rtol=1e-6
    )
    np.testing.assert_allclose(
        [step[0]["frame_phase"].item() for step in framed[:5]], [0.2, 0.4, 0.6, 0.8, 0]
    )


def test_overhead_alone_scales_the_rates_and_keeps_the_spaces():
    whole, less = steps(3, **CELL), steps(3, **CELL, overhead=0.4)
    np.testing.assert_allclose(
        [step[4]["rates"] for step in less], [0.6 * step[4]["rates"] for step in whole]
    )
    assert less[0][0].keys() == whole[0][0].keys()


def test_acks_come_in_bundles_after_the_uplink_slots():
    env = BeamSchedEnv(**NR, frame="DDDSU", ack_delay=4)
    env.reset(seed=0)
    view, served, heard = View(env.simulator, 0, "feedback"), [], []
    for _ in range(15):
        served.append(env.step(np.ones(6))[4]["served"][0])
        heard.append(view.average_rate[0] * view.step)
        assert view.ack.any() == (view.step % 5 == 0)
    # The uplink of slot 4 is too soon for the blocks of slots 2 and 3.
    expected = np.repeat([0, sum(served[:2]), sum(served[:7]), sum(served[:12])], [4, 5, 5, 1])
    assert min(served[:4]) > 0
    np.testing.assert_allclose(heard, expected)


def test_a_user_waits_once_its_16_processes_are_taken():
    served = [step[4]["served"].sum() for step in steps(26, **NR, frame="D" * 24 + "U", ack_delay=1)]
    assert np.flatnonzero(served).tolist() == [*range(16), 25]


@pytest.mark.parametrize(
    ("keywords", "ages"),
    [
        ({}, [1, 2, 3, 0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 0, 1, 2]),
        ({"csi_period": 6, "csi_delay": 2}, [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 2, 3, 4, 5, 6, 2]),
    ],
)
def test_channels_are_sounded_only_in_uplink_slots(keywords, ages):
    found = [2 ** step[0]["csi_age"].item() - 1 for step in steps(16, **NR, frame="DDDSU", **keywords)]
    np.testing.assert_allclose(found, ages, atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frame": "UU"}, "no downlink slot. Add a D"),
        ({"frame": "DDDS"}, "no uplink slot.*Add a U"),
        *(({"frame": frame}, "such as 'DDDSU'") for frame in ("", "dddsu", "DDX", 5, None, "DU" * 41)),
        *(({"overhead": overhead}, "overhead=") for overhead in (1, -0.1, np.nan, "a third")),
    ],
)
def test_bad_frames_are_refused_with_the_fix(keywords, message):
    with pytest.raises(InputError, match=message):
        BeamSchedEnv(**CELL, **keywords)
