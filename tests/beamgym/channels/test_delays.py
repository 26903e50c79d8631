import numpy as np
import pytest

from beamgym import load_channels, path_table
from beamgym.channels.delays import warn_of_rounded_delays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
POWER, AZIMUTH, DELAY = (RNG.uniform(*span, (60, 4)) for span in ((-110, -90), (-60, 60), (1e-7, 8e-7)))


def check(delay, subbands=7, bandwidth_hz=38e6):
    warn_of_rounded_delays(path_table(POWER, AZIMUTH, delay_s=delay), subbands, bandwidth_hz)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (DELAY.round(4), "are equal"),
        (np.repeat(DELAY[:, :1], 4, axis=1), "are equal"),
        (DELAY.round(6), "multiples of 100 ns"),
        (DELAY.round(7).astype(np.float32), "repeat every 10 MHz"),
        (np.vectorize(lambda delay: float(f"{delay + 1e-6:.1e}"))(DELAY), "to 10 ns or finer"),
    ],
)
def test_rounded_delays_are_warned_of_only_with_subbands(delay, message):
    with pytest.warns(UserWarning, match=message):
        check(delay)
    check(delay, subbands=1)


def test_the_precision_that_is_needed_follows_the_band():
    check(DELAY.round(8))
    with pytest.warns(UserWarning, match="multiples of 10 ns"):
        check(DELAY.round(8), bandwidth_hz=400e6)


def test_precise_delays_and_chosen_profiles_pass():
    check(DELAY)
    check(np.tile([0, 1e-7, 2e-7, 5e-7], (60, 1)))
    for name in ("munich", "umi"):
        warn_of_rounded_delays(load_channels(name), 7, 38e6)
