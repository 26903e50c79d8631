"""Old paths in evaluation, jobs and data sets."""

_E = "beamgym.evaluation"

MOVED: dict[str, tuple[str, ...]] = {
    "beamgym.cli.parallel": ("beamgym.cli.options",),
    "beamgym.datasets.places": ("beamgym.datasets.paths",),
    "beamgym.datasets.resuming": ("beamgym.datasets.recording",),
    f"{_E}.bounds": (f"{_E}.metrics", f"{_E}.episode", f"{_E}.planning"),
    f"{_E}.entrants": (f"{_E}.policy_specs",),
    f"{_E}.meter": (f"{_E}.episode",),
    f"{_E}.rehearsal": (f"{_E}.policy_specs",),
    f"{_E}.released": ("beamgym.compat.stores",),
    f"{_E}.rows": (f"{_E}.results",),
    f"{_E}.scoring": (f"{_E}.comparing",),
    f"{_E}.suites": (f"{_E}.scenarios",),
}

RENAMED: dict[str, dict[str, str]] = {
    "beamgym.datasets.places": {"drafted": "beamgym.datasets.paths:draft_folder"},
    f"{_E}.bounds": {"why_unbounded": f"{_E}.planning:_why_no_bounds"},
    f"{_E}.entrants": {
        "Entrant": f"{_E}.policy_specs:PolicySpec",
        "entrants_of": f"{_E}.policy_specs:policy_specs",
    },
    f"{_E}.rehearsal": {
        "Rehearsal": f"{_E}.policy_specs:PolicyInfo",
        "rehearse_on": f"{_E}.policy_specs:inspect_policy",
    },
    f"{_E}.scoring": {"standings_of": f"{_E}.comparing:_standings"},
}
