"""MkDocs hook: the API reference, which has every public name.

Public is each package's ``__all__``, and what the README, the docs or the examples import or name by its path.
``tests/docs/test_docstrings.py`` holds the docstrings of the same names.
"""

import ast
import inspect
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("beamgym", "baselines", "agents")
# What the docs name with no path, and the types that public functions return.
ALSO_PUBLIC = (
    "agents.pairs.agent.PairAgent",
    "baselines.bcu.BCUResult",
    "baselines.optimum.TimeSharing",
    "baselines.optimum.best_known",
    "baselines.optimum.can_list",
    "baselines.optimum.optimum",
    "beamgym.channels.sets.ChannelSet",
    "beamgym.channels.stations.NetworkTable",
    "beamgym.engine.scorer.Scorer",
    "beamgym.mac.records.Accounts",
    "beamgym.mac.records.StepRecord",
    "beamgym.partial.overview.GreedySchedule",
    "beamgym.partial.overview.Overview",
    "beamgym.partial.truth.TrueSlot",
    "beamgym.policies.bound.Policy",
    "beamgym.reports.charts.delay_cdf",
    "beamgym.reports.charts.quality_against_time",
    "beamgym.reports.charts.queues_over_time",
    "beamgym.reports.charts.rate_cdf",
    "beamgym.reports.charts.sweep_curves",
)

_OURS = f"(?:{'|'.join(PACKAGES)})"
_DOTTED = re.compile(rf"(?<![\w/.-])({_OURS}(?:\.\w+)+(?::\w+)?)")
_IMPORT = re.compile(rf"^ *from ({_OURS}[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_AFTER_THE_PROSE = "---\nsearch:\n  boost: 0.05\n---"
_FILE_NAME = re.compile(r"\.(md|py|gif|png|toml)$")


class Public(NamedTuple):
    """A public name."""

    name: str
    """Its shortest path."""
    home: str
    """The path of its definition."""
    value: Any


def pages() -> list[Path]:
    """The prose of the manual."""
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def names_in(text: str) -> Iterator[str]:
    """The paths into our packages that a page or a script imports or spells out."""
    for module, members in _IMPORT.findall(text):
        yield from (f"{module}.{name}" for name in re.findall(r"(?:^\(?|,)\s*(\w+)", members))
    yield from (name.replace(":", ".") for name in _DOTTED.findall(text) if not _FILE_NAME.search(name))


def _exported() -> Iterator[str]:
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("__init__.py")):
        if "__all__" in path.read_text(encoding="utf-8"):
            package = ".".join(path.parent.relative_to(ROOT).parts)
            yield from (f"{package}.{name}" for name in resolve_name(package).__all__)


def _home(name: str, value: Any) -> str:
    if inspect.isclass(value) or inspect.isfunction(value):
        return f"{value.__module__}.{value.__qualname__}"
    module, _, member = name.rpartition(".")
    for node in ast.parse(inspect.getsource(resolve_name(module))).body:
        if isinstance(node, ast.ImportFrom) and member in (alias.name for alias in node.names):
            return _home(f"{node.module}.{member}", value)
    return name


@cache
def public_names() -> list[Public]:
    """Every public function, class and constant, once. A path that leads nowhere raises an error."""
    texts = (path.read_text(encoding="utf-8") for path in (*pages(), *ROOT.glob("examples/*.py")))
    names = {*_exported(), *ALSO_PUBLIC, *(name for text in texts for name in names_in(text))}
    found: dict[str, Public] = {}
    for name in sorted(names, key=lambda name: (name.count("."), name)):
        value = resolve_name(name)
        while not inspect.ismodule(value) and not inspect.ismodule(resolve_name(name.rpartition(".")[0])):
            name = name.rpartition(".")[0]  # A member counts as its class.
            value = resolve_name(name)
        if not inspect.ismodule(value) and not name.endswith("__"):
            home = _home(name, value)
            if home not in found or (name == home and name.count(".") == found[home].name.count(".")):
                found[home] = Public(name, home, value)
    return sorted(found.values(), key=lambda public: public.name.lower())


def _by_page() -> dict[str, list[Public]]:
    """A page for each package, and for each part of ``beamgym``."""
    grouped = defaultdict(list)
    for public in public_names():
        *parents, _ = public.name.split(".")
        grouped[".".join(parents[: 2 if parents[0] == "beamgym" else 1])].append(public)
    return dict(sorted(grouped.items(), key=lambda item: (PACKAGES.index(item[0].split(".")[0]), item[0])))


def _entry(public: Public, page: str) -> str:
    label = public.name.removeprefix(f"{page}.")
    return f"::: {public.home}\n    options: {{heading: {public.name}, toc_label: {label}}}\n"


def on_config(config: MkDocsConfig) -> None:
    config.nav = [*(config.nav or ()), {"API reference": [{page: f"api/{page}.md"} for page in _by_page()]}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for page, names in _by_page().items():
        head = f"# {page}\n\n{inspect.getdoc(resolve_name(page))}\n\n[The model](../model.md) defines the symbols.\n"
        content = "\n".join([_AFTER_THE_PROSE, head, *(_entry(public, page) for public in names)])
        files.append(File.generated(config, f"api/{page}.md", content=content))


def on_page_content(content: str, page: Page, **kwargs: object) -> str:
    """Where a docstring names a page of the docs, that becomes a link."""
    if not page.file.src_uri.startswith("api/"):
        return content
    return re.sub(r"<code>docs/([\w-]+)\.md</code>", r'<a href="../\1.html">\g<0></a>', content)
