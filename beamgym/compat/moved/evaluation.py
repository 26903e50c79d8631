"""Old paths in evaluation, jobs and data sets."""

_E, _SPECS = "beamgym.evaluation", "beamgym.evaluation.policy_specs"

MOVED: dict[str, tuple[str, ...]] = {
    "beamgym.cli.parallel": ("beamgym.cli.options",),
    "beamgym.datasets.places": ("beamgym.datasets.paths",),
    "beamgym.datasets.resuming": ("beamgym.datasets.recording",),
    "beamgym.reports.formats": ("beamgym.reports",),
    f"{_E}.bounds": (f"{_E}.metrics", f"{_E}.episode", f"{_E}.planning"),
    f"{_E}.entrants": (_SPECS,),
    f"{_E}.rehearsal": (_SPECS,),
    f"{_E}.released": ("beamgym.compat.stores",),
    f"{_E}.rows": (f"{_E}.results",),
    f"{_E}.scoring": (f"{_E}.comparing",),
    f"{_E}.suites": (f"{_E}.scenarios",),
}

RENAMED: dict[str, dict[str, str]] = {
    f"{_E}.entrants": {"Entrant": f"{_SPECS}:PolicySpec", "entrants_of": f"{_SPECS}:policy_specs"},
    f"{_E}.rehearsal": {"Rehearsal": f"{_SPECS}:PolicyInfo", "rehearse_on": f"{_SPECS}:inspect_policy"},
}
