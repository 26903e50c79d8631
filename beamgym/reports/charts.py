"""The pictures of a comparison. Each function returns a matplotlib figure.

Where the policies know different things, the legend gives each one's level, or with ``by_knowledge`` each level has
a panel of its own.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from beamgym.errors import InputError
from beamgym.evaluation import Result, Standings
from beamgym.evaluation.metrics import METRICS, RATE_UNIT
from beamgym.evaluation.scenarios import value_text
from beamgym.plots.levels import PANEL_TITLES, ordered_levels, with_level
from beamgym.plots.style import new_figure, plain_label, policy_style
from beamgym.reports import tables

_LONGEST_LABEL = 26
_CDF_POINTS = 300
_PANEL_WIDTH, _PANEL_HEIGHT, _LEGEND_ROW = 2.9, 3.4, 0.18  # in inches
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


class _Chart:
    """A figure for the policies of some standings: one pair of axes, or a panel for each level of knowledge."""

    def __init__(self, shown: Sequence[Standings], across: str, up: str, by_knowledge: bool) -> None:
        self._policies = [result.policy for standings in shown for result in standings.results]
        self._levels = levels = tables.policy_levels(shown)
        order = ordered_levels(levels.values())
        self._legends: dict[str, Axes] = {}
        if by_knowledge and len(order) > 1:
            legend_height = _LEGEND_ROW * (2 + max(Counter(levels.values()).values()))
            self._figure = new_figure(0.7 + _PANEL_WIDTH * len(order), _PANEL_HEIGHT + legend_height)
            grid = self._figure.add_gridspec(
                2, len(order), height_ratios=(_PANEL_HEIGHT - 0.7, legend_height)
            )
            self._panels: dict[str, Axes] = {}
            for column, level in enumerate(order):
                first = self._panels.get(order[0])
                axes = self._panels[level] = self._figure.add_subplot(
                    grid[0, column], sharex=first, sharey=first
                )
                axes.set_title(PANEL_TITLES[level], fontsize="medium")
                axes.tick_params(which="both", labelleft=first is None)
            self._legends = {level: self._figure.add_subplot(grid[1, i]) for i, level in enumerate(order)}
        else:
            self._figure = new_figure(6.4 + 1.0 * (len(order) > 1), 3.7)
            self._panels = dict.fromkeys(order or [""], self._figure.add_subplot())
        self.axes = next(iter(self._panels.values()))
        """The first panel. The others share its scales and limits."""
        self.axes.set_ylabel(up)
        for axes in self._panels.values():
            axes.set_xlabel(across)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)

    def panel(self, result: Result) -> Axes:
        """The axes on which this policy belongs."""
        return self._panels[self._levels[result.policy]]

    def style(self, result: Result) -> dict[str, Any]:
        """The look and the label of this policy. The label gives its level unless a panel's title does."""
        label = with_level(_label(result.policy), result.policy, {} if self._legends else self._levels)
        return {
            **policy_style(result.policy, self._policies),
            "label": label,
            "linewidth": 1.3,
            "markersize": 5,
        }

    def line(self, result: Result, index: int, across: Any, up: Any, **style: Any) -> None:
        """A long line with a few markers, staggered by ``index`` so that those of overlapping lines stay apart."""
        spacing = max(len(across) // 5, 1)
        markers = int(index * 0.382 % 1 * spacing), spacing
        self.panel(result).plot(across, up, markevery=markers, **self.style(result), **style)

    def means(self, across: Any, results: Sequence[Result], metric: str, **changes: Any) -> None:
        """One policy's means of ``metric``, with their intervals."""
        errors = [np.ptp(result.intervals[metric] or (0.0, 0.0)) / 2 for result in results]
        means, style = [result[metric] for result in results], self.style(results[0]) | changes
        self.panel(results[0]).errorbar(
            across, means, errors, elinewidth=0.7, capsize=2, capthick=0.7, **style
        )

    def finished(self, title: str | None = None) -> Figure:
        """The figure, with a legend under each panel or one beside the axes."""
        look: dict[str, Any] = {"frameon": False, "fontsize": 8.5, "title_fontsize": 8.5}
        for level, space in self._legends.items():
            space.set_axis_off()
            handles, labels = _legend_entries(self._panels[level])
            if handles:
                one_line = title and title.partition("\n")[0]
                legend = space.legend(
                    handles, labels, loc="upper center", title=one_line, borderpad=0, **look
                )
                legend.set_in_layout(False)
        handles, labels = _legend_entries(self.axes)
        if handles and not self._legends:
            columns = 1 + (len(handles) - 1) // 18
            self._figure.set_figwidth(self._figure.get_figwidth() + 2.2 * (columns - 1))
            self._figure.legend(
                handles, labels, loc="outside right upper", ncols=columns, title=title, **look
            )
        return self._figure


def rate_cdf(standings: Standings, *, by_knowledge: bool = False) -> Figure:
    """The distribution of the users' mean rates over all episodes, for each policy in ``standings``.

    Rates are in bit/s/Hz, or in Mbit/s where the bandwidth enters the model. ``by_knowledge`` gives each level of
    ``knows`` a panel.
    """
    config = standings.config
    unit, scale = ("Mbit/s", config.bandwidth_mhz) if config.has_band else (RATE_UNIT, 1.0)
    return _user_cdf(standings, "user_rates", scale, f"Mean rate of a user ({unit})", by_knowledge)


def throughput_cdf(standings: Standings, *, by_knowledge: bool = False) -> Figure:
    """The distribution of the users' active throughputs in Mbit/s over all episodes, for each policy in ``standings``.

    It needs file traffic, and leaves out the users who got no file. ``by_knowledge`` gives each level of ``knows``
    a panel.
    """
    if not tables.has_throughputs(standings):
        raise InputError("Only file traffic has active throughputs. Use rate_cdf for these results.")
    return _user_cdf(
        standings, "active_throughputs", 1.0, "Active throughput of a user (Mbit/s)", by_knowledge
    )


def _user_cdf(standings: Standings, key: str, scale: float, title: str, by_knowledge: bool) -> Figure:
    chart = _Chart([standings], title, "Share of users at or under that rate", by_knowledge)
    for index, result in enumerate((*standings.results, *standings.bounds)):
        rates = np.sort(np.ravel(result[key])) * scale
        if not len(rates := rates[~np.isnan(rates)]):
            continue
        kept = np.linspace(0, len(rates) - 1, min(len(rates), _CDF_POINTS)).round().astype(int)
        across, up = np.append(rates[0], rates[kept]), np.append(0, (kept + 1) / len(rates))
        chart.line(result, index, across, up, drawstyle="steps-post")
    chart.axes.set_ylim(0, 1.01)
    return chart.finished()


def delay_cdf(standings: Standings, *, by_knowledge: bool = False) -> Figure:
    """The distribution of the packets' delays in ms over all episodes, for each policy in ``standings``.

    Packets that never finished keep a curve under 1. ``by_knowledge`` gives each level of ``knows`` a panel.
    """
    chart = _Chart([standings], "Delay of a packet (ms)", "Share of packets delivered by then", by_knowledge)
    longest = max((result.packet_delays["ms"] or [1.0])[-1] for result in standings.results)
    for index, result in enumerate(standings.results):
        delays = result.packet_delays
        shares = np.cumsum([0, *delays["packets"], 0]) / (sum(delays["packets"]) + delays["unfinished"] or 1)
        times = [(delays["ms"] or [longest])[0], *delays["ms"], longest]
        chart.line(result, index, times, shares, drawstyle="steps-post")
    chart.axes.set(ylim=(0, 1.01), xscale="log")
    _plain_ticks(chart.axes.xaxis)
    return chart.finished()


def queues_over_time(standings: Standings, *, by_knowledge: bool = False) -> Figure:
    """The queue after each slot, averaged over users and episodes, for each policy in ``standings``.

    ``by_knowledge`` gives each level of ``knows`` a panel.
    """
    real = standings.config.stages.traffic.real
    title = f"Backlog per user ({RATE_UNIT} × slots)" if real else "Virtual queue per user (queue units)"
    chart = _Chart([replace(standings, bounds=[])], "Time (slots)", title, by_knowledge)
    for index, result in enumerate(standings.results):
        chart.line(result, index, result.queue_trace["steps"], result.queue_trace["mean_queue"])
    _scale(chart.axes, [result.queue_trace["mean_queue"][-1] for result in standings.results])
    return chart.finished()


def quality_against_time(standings: Standings, *, by_knowledge: bool = False) -> Figure:
    """The headline metric of ``standings``, with its intervals, against the time per decision in ms.

    The legend gives each policy's figure for its weakest users. ``by_knowledge`` gives each level of ``knows`` a
    panel.
    """
    metric, weakest = standings.headline, standings.weakest_users
    chart = _Chart([standings], "Time per decision (ms)", _axis_title(metric), by_knowledge)
    results = [result for result in standings.results if result[metric] is not None]
    for result in results:
        label = chart.style(result)["label"]
        label += "" if result.get(weakest) is None else f" ({result[weakest]:.3g})"
        chart.means([result.decision_ms], [result], metric, linestyle="", markersize=7, label=label)
    for bound in standings.bounds:
        chart.panel(bound).axhline(bound[metric], **chart.style(bound) | {"linewidth": 1})
    chart.axes.set_xscale("log")
    times = [result.decision_ms for result in results] or [1.0]
    chart.axes.set_xlim(min(times) / 3.5, max(times) * 3.5)
    _plain_ticks(chart.axes.xaxis)
    _scale(chart.axes, [result[metric] for result in results])
    return chart.finished(f"In parentheses: {METRICS[weakest].title}\n({METRICS[weakest].unit})")


def sweep_curves(points: Sequence[Standings], key: str, metric: str, *, by_knowledge: bool = False) -> Figure:
    """One ``metric``, with its intervals, along the keyword ``key``. ``points`` are the standings of its sweep.

    ``by_knowledge`` gives each level of ``knows`` a panel.
    """
    chart = _Chart(points, _KEYWORD_TITLES.get(key, key), _axis_title(metric), by_knowledge)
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
        chart.means(across, results, metric)
    if not numeric or len(values) <= 8:
        chart.axes.set_xticks(places, [_label(value_text(value)) for value in values])
    _scale(chart.axes, [result[metric] for curve in curves.values() for _, result in curve])
    return chart.finished()


def against_utilisation(points: Sequence[Standings], metric: str, *, by_knowledge: bool = False) -> Figure:
    """One ``metric``, with its intervals, against the utilisation that each policy had at each of the loads ``points``.

    A better policy needs fewer sub-bands for a load, so its points lie further to the left. ``by_knowledge`` gives
    each level of ``knows`` a panel.
    """
    chart = _Chart(points, "Utilisation (% of downlink sub-bands)", _axis_title(metric), by_knowledge)
    curves: dict[str, list[Result]] = {}
    for result in (result for point in points for result in point.results):
        if result.get(metric) is not None and result.get("utilisation") is not None:
            curves.setdefault(result.policy, []).append(result)
    for results in curves.values():
        results.sort(key=lambda result: result.utilisation)
        chart.means([100 * result.utilisation for result in results], results, metric)
    chart.axes.set_xlim(0, 102)
    _scale(chart.axes, [result[metric] for results in curves.values() for result in results])
    return chart.finished()


def _legend_entries(axes: Axes) -> tuple[list[Any], list[str]]:
    handles, labels = axes.get_legend_handles_labels()
    return [each[0] if isinstance(each, tuple) else each for each in handles], labels  # without error bars


def _label(text: str) -> str:
    text = tables.printable(text)
    return plain_label(text if len(text) <= _LONGEST_LABEL else f"{text[:10]}…{text[11 - _LONGEST_LABEL :]}")


def _axis_title(metric: str) -> str:
    title, unit, *_ = METRICS[metric]
    return f"{title[0].upper()}{title[1:]} ({unit})"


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
