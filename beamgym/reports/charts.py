"""The pictures of a comparison. Each function returns a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from beamgym.errors import InputError
from beamgym.evaluation import Result, Standings
from beamgym.evaluation.metrics import METRICS, RATE_UNIT
from beamgym.evaluation.scenarios import value_text
from beamgym.plots.style import new_figure, plain_label, policy_style
from beamgym.reports.tables import has_throughputs, printable

_LONGEST_LABEL = 26
_CDF_POINTS = 300
_LOG_SPAN = 30  # An axis whose values span more than this factor is logarithmic.
_KEYWORD_TITLES = {
    "snr_db": "SNR (dB)",
    "tx_power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "speed_mps": "Speed (m/s)",
    "coherence_steps": "Coherence time (slots)",
    "intensity": "Traffic intensity (arrivals per user and slot)",
    "files_per_s": "Files per user and second",
    "csi_period": "Sounding period (slots)",
    "csi_delay": "Sounding delay (slots)",
    "csi_error_db": "Sounding error (dB)",
    "subbands": "Sub-bands",
    "antennas": "Antennas",
    "users": "Users",
    "streams": "Streams",
    "beams": "Selected beams",
}


def rate_cdf(standings: Standings) -> Figure:
    """The distribution of the users' mean rates over all episodes, for each policy in ``standings``.

    Rates are in bit/s/Hz, or in Mbit/s where the bandwidth enters the model.
    """
    config = standings.config
    unit, scale = ("Mbit/s", config.bandwidth_mhz) if config.has_band else (RATE_UNIT, 1.0)
    return _user_cdf(standings, "user_rates", scale, f"Mean rate of a user ({unit})")


def throughput_cdf(standings: Standings) -> Figure:
    """The distribution of the users' active throughputs in Mbit/s over all episodes, for each policy in ``standings``.

    It needs file traffic, and leaves out the users who got no file.
    """
    if not has_throughputs(standings):
        raise InputError("Only file traffic has active throughputs. Use rate_cdf for these results.")
    return _user_cdf(standings, "active_throughputs", 1.0, "Active throughput of a user (Mbit/s)")


def _user_cdf(standings: Standings, key: str, scale: float, title: str) -> Figure:
    figure, axes = _frame(title, "Share of users at or under that rate")
    for index, result in enumerate((*standings.results, *standings.bounds)):
        rates = np.sort(np.ravel(result[key])) * scale
        if not len(rates := rates[~np.isnan(rates)]):
            continue
        kept = np.linspace(0, len(rates) - 1, min(len(rates), _CDF_POINTS)).round().astype(int)
        across, up = np.append(rates[0], rates[kept]), np.append(0, (kept + 1) / len(rates))
        axes.plot(across, up, drawstyle="steps-post", **_line(result, [standings], index, len(across)))
    axes.set_ylim(0, 1.01)
    return _with_legend(figure)


def delay_cdf(standings: Standings) -> Figure:
    """The distribution of the packets' delays in ms over all episodes, for each policy in ``standings``.

    Packets that never finished keep a curve under 1.
    """
    figure, axes = _frame("Delay of a packet (ms)", "Share of packets delivered by then")
    longest = max((result.packet_delays["ms"] or [1.0])[-1] for result in standings.results)
    for index, result in enumerate(standings.results):
        delays = result.packet_delays
        shares = np.cumsum([0, *delays["packets"], 0]) / (sum(delays["packets"]) + delays["unfinished"] or 1)
        times = [(delays["ms"] or [longest])[0], *delays["ms"], longest]
        axes.plot(times, shares, drawstyle="steps-post", **_line(result, [standings], index, len(times)))
    axes.set(ylim=(0, 1.01), xscale="log")
    _plain_ticks(axes.xaxis)
    return _with_legend(figure)


def queues_over_time(standings: Standings) -> Figure:
    """The queue after each slot, averaged over users and episodes, for each policy in ``standings``."""
    real = standings.config.stages.traffic.real
    title = f"Backlog per user ({RATE_UNIT} × slots)" if real else "Virtual queue per user (queue units)"
    figure, axes = _frame("Time (slots)", title)
    for index, result in enumerate(standings.results):
        steps, queues = result.queue_trace["steps"], result.queue_trace["mean_queue"]
        axes.plot(steps, queues, **_line(result, [standings], index, len(steps)))
    _scale(axes, [result.queue_trace["mean_queue"][-1] for result in standings.results])
    return _with_legend(figure)


def quality_against_time(standings: Standings) -> Figure:
    """The headline metric of ``standings``, with its intervals, against the time per decision in ms.

    The legend gives each policy's figure for its weakest users.
    """
    metric, weakest = standings.headline, standings.weakest_users
    figure, axes = _frame("Time per decision (ms)", _axis_title(metric))
    results = [result for result in standings.results if result[metric] is not None]
    for result in results:
        style: dict[str, Any] = {**_style(result, [standings]), "linestyle": "", "markersize": 7}
        style["label"] += "" if result.get(weakest) is None else f" ({result[weakest]:.3g})"
        _plot_means(axes, [result.decision_ms], [result], metric, style)
    for bound in standings.bounds:
        axes.axhline(bound[metric], **{**_style(bound, [standings]), "linewidth": 1})
    axes.set_xscale("log")
    times = [result.decision_ms for result in results] or [1.0]
    axes.set_xlim(min(times) / 3.5, max(times) * 3.5)
    _plain_ticks(axes.xaxis)
    _scale(axes, [result[metric] for result in results])
    return _with_legend(figure, f"In brackets: {METRICS[weakest].title}\n({METRICS[weakest].unit})")


def sweep_curves(points: Sequence[Standings], key: str, metric: str) -> Figure:
    """One ``metric``, with its intervals, along the keyword ``key``. ``points`` are the standings of its sweep."""
    figure, axes = _frame(_KEYWORD_TITLES.get(key, key), _axis_title(metric))
    values = [point.record["sweep"][key] for point in points]
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    places = values if numeric else list(range(len(values)))
    curves: dict[str, list[tuple[float, Result]]] = {}
    for place, point in sorted(zip(places, points, strict=True), key=lambda pair: pair[0]):
        for result in (*point.results, *point.bounds):
            if result.get(metric) is not None:
                curves.setdefault(result.policy, []).append((place, result))
    for curve in curves.values():
        across, results = zip(*curve, strict=True)
        _plot_means(axes, across, results, metric, _style(results[0], points))
    if not numeric or len(values) <= 8:
        axes.set_xticks(places, [_label(value_text(value)) for value in values])
    _scale(axes, [result[metric] for curve in curves.values() for _, result in curve])
    return _with_legend(figure)


def against_utilisation(points: Sequence[Standings], metric: str) -> Figure:
    """One ``metric``, with its intervals, against the utilisation that each policy had at each of the loads ``points``.

    A better policy needs fewer sub-bands for a load, so its points lie further to the left.
    """
    figure, axes = _frame("Utilisation (% of downlink sub-bands in use)", _axis_title(metric))
    curves: dict[str, list[Result]] = {}
    for result in (result for point in points for result in point.results):
        if result.get(metric) is not None and result.get("utilisation") is not None:
            curves.setdefault(result.policy, []).append(result)
    for results in curves.values():
        results.sort(key=lambda result: result.utilisation)
        across = [100 * result.utilisation for result in results]
        _plot_means(axes, across, results, metric, _style(results[0], points))
    axes.set_xlim(0, 102)
    _scale(axes, [result[metric] for results in curves.values() for result in results])
    return _with_legend(figure)


def _frame(across: str, up: str) -> tuple[Figure, Axes]:
    figure = new_figure(6.4, 3.7)
    axes = figure.add_subplot(xlabel=across, ylabel=up)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _with_legend(figure: Figure, title: str | None = None) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        handles = [each[0] if isinstance(each, tuple) else each for each in handles]  # without error bars
        columns = 1 + (len(handles) - 1) // 18
        look: dict[str, Any] = {"frameon": False, "fontsize": 8.5, "title_fontsize": 8.5}
        figure.legend(handles, labels, loc="outside right upper", ncols=columns, title=title, **look)
    return figure


def _label(text: str) -> str:
    text = printable(text)
    return plain_label(text if len(text) <= _LONGEST_LABEL else f"{text[:10]}…{text[11 - _LONGEST_LABEL :]}")


def _style(result: Result, shown: Sequence[Standings]) -> dict[str, Any]:
    style = policy_style(result.policy, [each.policy for standings in shown for each in standings.results])
    return {**style, "label": _label(result.policy), "linewidth": 1.3, "markersize": 5}


def _line(result: Result, shown: Sequence[Standings], index: int, points: int) -> dict[str, Any]:
    """A few markers on a long line, staggered so that those of overlapping lines stay apart."""
    spacing = max(points // 5, 1)
    return {**_style(result, shown), "markevery": (int(index * 0.382 % 1 * spacing), spacing)}


def _axis_title(metric: str) -> str:
    title, unit, *_ = METRICS[metric]
    return f"{title[0].upper()}{title[1:]} ({unit})"


def _plot_means(axes: Axes, across: Any, results: Sequence[Result], metric: str, style: Any) -> None:
    errors = [np.ptp(result.intervals[metric] or (0.0, 0.0)) / 2 for result in results]
    means = [result[metric] for result in results]
    axes.errorbar(across, means, errors, elinewidth=0.7, capsize=2, capthick=0.7, **style)


def _scale(axes: Axes, values: list[float]) -> None:
    if values and 0 < _LOG_SPAN * min(values) < max(values):
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)
    else:
        axes.set_ylim(bottom=0)


def _plain_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 3) if high < 3000 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
