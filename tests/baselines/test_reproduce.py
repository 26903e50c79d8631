import csv

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import beamgym
from baselines.reproduce import EXPERIMENTS, experiment_named, reproduce
from baselines.reproduce.drawing import draw
from baselines.reproduce.episodes import episode
from baselines.reproduce.experiment import Effort, Experiment, Panel, Reading, job_of
from baselines.reproduce.figures import TRAFFIC, settling_slots
from baselines.reproduce.printed import printed_igs, printed_rates
from baselines.reproduce.studies import bcu_progress, dual_sum_rates, greedy_sum_rates
from baselines.reproduce.table import as_csv, points_of
from beamgym.cli import main
from tests.oracles.ergodic import random_factors

TINY = {"antennas": 6, "users": 5, "streams": 3}


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def toy(function, name="toy"):
    def readings(effort, seed):
        yield Reading("main", "igs", 1, job_of(function, {}, seed), float)

    return Experiment(name, "Toy", {"main": Panel("", "x", "y")}, readings, Effort(3, 1), Effort(2, 1))


def literal_printed_trace(factors, earlier, user, beams, power, fixed=None):
    """tr(R_n T) of (20) and (21), and the e behind it."""
    covariance = factors[:, beams] @ factors[:, beams].conj().transpose(0, 2, 1)
    e = np.ones(len(earlier)) if fixed is None else fixed
    for _ in range(200 if fixed is None else 1):
        load = sum(power * covariance[j] / (1 + own) for j, own in zip(earlier, e, strict=True))
        inverse = np.linalg.inv(np.eye(len(beams)) + load / factors.shape[1])
        e = np.array([np.trace(covariance[j] @ inverse).real for j in earlier])
    return np.trace(covariance[user] @ inverse).real, e


def test_the_printed_form_matches_the_equations():
    factors, power = random_factors(0, 5, 6, 2), 20.0
    users, beams = schedule = printed_igs(factors, 3, power)
    for turn in range(3):
        before, taken = list(users[:turn]), list(beams[:turn])
        e = literal_printed_trace(factors, before, 0, taken, power)[1]
        pairs = [(n, b) for n in range(5) for b in range(6) if n not in before and b not in taken]
        traces = [literal_printed_trace(factors, before, n, [*taken, b], power, e)[0] for n, b in pairs]
        assert pairs[np.argmax(traces)] == (users[turn], beams[turn])
    traces = [literal_printed_trace(factors, users[:turn], users[turn], beams, power)[0] for turn in range(3)]
    np.testing.assert_allclose(
        printed_rates(factors, schedule, power), np.log2(1 + power * np.array(traces)), 1e-5
    )


def test_only_the_corrected_form_meets_monte_carlo_at_high_rank():
    keywords = {"scenario": "clustered", "paths": 32, "angular_spread_deg": 40, "pathloss": False}
    rates = dual_sum_rates(keywords, 200, 0)
    assert rates["corrected"] == pytest.approx(rates["Monte Carlo"], rel=0.07)
    assert rates["as printed"] > 1.15 * rates["Monte Carlo"]
    guided = greedy_sum_rates({"pathloss": False}, 64, 0)
    assert guided["as printed"] < guided["corrected"]


def test_igs_serves_half_of_a_full_load_and_more_than_ia_bs():
    shares = {}
    for policy in ("igs", "ia-bs"):
        records = [episode({**TRAFFIC, "intensity": 1.0}, policy, 200, seed) for seed in range(3)]
        shares[policy] = np.mean([record["rates"].sum() / record["offered"] for record in records])
    assert 0.5 < shares["igs"] < 0.7 and shares["igs"] > shares["ia-bs"]


def test_an_episode_agrees_with_the_benchmark():
    ours = episode(TINY, "greedy-pair", 20, 3)
    theirs = beamgym.evaluate("greedy-pair", "BeamSched-v0", episodes=1, seed=3, max_episode_steps=20, **TINY)
    assert ours["throughput"].mean() == pytest.approx(theirs["sum_rate"])


def test_settling_counts_the_slots_outside_the_band():
    # After one empty slot the running average is (t − 1) / t, within 5% of its last value from t = 17 on.
    assert settling_slots({"throughput": np.array([0.0] + [1.0] * 99)}) == 16
    assert settling_slots({"throughput": np.zeros(5)}) == 0


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_fills_its_panels(name):
    experiment, effort = EXPERIMENTS[name], Effort(2, 1, coarse=True)
    readings = [each for seed in range(2) for each in experiment.readings(effort, seed)]
    by_function = {}  # One real value of each kind of job, from a tiny system, stands in for the others.
    for job in (each.job for each in readings):
        if job.function not in by_function:
            keywords, *others = job.arguments
            others = ["greedy-pair", *others[1:]] if job.function is episode else others
            progress = {"shares": np.ones(9), "needed": 1}
            by_function[job.function] = (
                progress if job.function is bcu_progress else job.function({**keywords, **TINY}, *others)
            )
    points = points_of(
        experiment, readings, {each.job.key: by_function[each.job.function] for each in readings}
    )
    assert all(len(point.by_drop) == 2 for point in points)
    axes = draw(experiment, effort, points).axes
    assert len(axes) == len(experiment.panels)
    assert all(each.lines and each.get_xlabel() and each.get_ylabel() for each in axes)


@pytest.mark.slow
def test_the_command_writes_a_picture_and_its_numbers_and_resumes(tmp_path, capsys):
    command = ["reproduce", "tradeoff", "--quick", "--blocks", "40", "--jobs", "1", "--out", str(tmp_path)]
    assert main(command) == 0
    rows = rows_of(tmp_path / "tradeoff.csv")
    drops = [float(rows[0][column]) for column in ("drop_0", "drop_1")]
    expected = stats.t.interval(0.95, 1, np.mean(drops), stats.sem(drops))
    assert (float(rows[0]["low"]), float(rows[0]["high"])) == pytest.approx(expected, abs=1e-3)
    assert {row["mean"] for row in rows if (row["panel"], row["series"]) == ("geomean_share", "optimum")} == {
        "1"
    }
    with Image.open(tmp_path / "tradeoff.png") as picture:
        assert picture.width > 500
    (tmp_path / "tradeoff.csv").unlink()
    next((tmp_path / "finished-jobs").glob("*.job")).unlink()
    assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err and rows_of(tmp_path / "tradeoff.csv") == rows


def test_a_starved_user_stays_minus_infinity():
    experiment, effort = toy(float), Effort(2, 1)
    readings = [each for seed in range(2) for each in experiment.readings(effort, seed)]
    points = points_of(experiment, readings, {readings[0].job.key: 1.0, readings[1].job.key: -np.inf})
    assert as_csv(points, effort).splitlines()[1].endswith("-inf,-inf,-inf,1,-inf")
    assert "−∞" in draw(experiment, effort, points).axes[0].texts[0].get_text()


def test_a_failed_job_costs_only_its_own_figure(tmp_path, monkeypatch):
    def works(keywords, seed):
        return seed

    def fails(keywords, seed):
        raise beamgym.InputError("broken")

    monkeypatch.setitem(EXPERIMENTS, "bad", toy(fails, "bad"))
    monkeypatch.setitem(EXPERIMENTS, "toy", toy(works))
    with pytest.raises(beamgym.InputError, match="broken"):
        list(reproduce(["bad", "toy"], tmp_path))
    assert rows_of(tmp_path / "toy.csv")[0]["mean"] == "1" and not (tmp_path / "bad.csv").exists()


def test_a_figure_is_known_by_its_number():
    assert {experiment_named(name).name for name in (2, "2", "fig2", "Figure2")} == {"fig2"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["tradeof"], "Did you mean 'tradeoff'"),
        (["--drops", "0"], "drops=0"),
        (["--blocks", "-1"], "blocks=-1"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(words, message, tmp_path, capsys):
    assert main(["reproduce", *words, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_finished_jobs_are_run_again_after_a_change_to_the_code(tmp_path, monkeypatch):
    for factor, code, expected in ((1, "old", "2"), (10, "old", "2"), (10, "new", "20")):
        monkeypatch.setitem(EXPERIMENTS, "toy", toy(lambda _, seed, factor=factor: factor * seed))
        monkeypatch.setattr("baselines.reproduce.identify", lambda *_, code=code: code)
        monkeypatch.setattr("baselines.reproduce.save_figure", lambda *_: None)
        list(reproduce(["toy"], tmp_path))
        assert rows_of(tmp_path / "toy.csv")[0]["drop_2"] == expected
