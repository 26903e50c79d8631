"""A type checker knows every keyword and property of a config, and no other attribute."""

import ast
import inspect
from pathlib import Path

import beamgym
from beamgym import Config
from beamgym.config import System, _DeclaredElsewhere, settings_of
from beamgym.engine.config import KEYWORDS
from beamgym.engine.stages import every_stage


def declared_in(cls):
    """The annotations and the functions in a class's source, also those under ``TYPE_CHECKING``."""
    nodes = list(ast.walk(ast.parse(inspect.getsource(cls))))
    annotated = {node.target.id: ast.unparse(node.annotation) for node in nodes if is_attribute(node)}
    return annotated, {node.name for node in nodes if isinstance(node, ast.FunctionDef)}


def is_attribute(node):
    return isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)


def properties_of(cls):
    return {name for name, _ in inspect.getmembers(cls, lambda member: isinstance(member, property))}


def test_system_declares_exactly_the_keywords_and_properties_of_a_config():
    keywords, properties = declared_in(_DeclaredElsewhere)
    assert set(keywords) == set(KEYWORDS) - set(settings_of(System)), "List each in _DeclaredElsewhere."
    assert properties == properties_of(Config) - properties_of(System)


def test_the_declared_types_are_those_of_the_stages():
    declared, _ = declared_in(_DeclaredElsewhere)
    owners = {base for stage in every_stage() for base in stage.__mro__ if settings_of(base)}
    types = {name: kind for owner in owners for name, kind in declared_in(owner)[0].items()}
    owned = {name: types[name] for owner in owners for name in settings_of(owner)}
    assert "ack_delay" in owned and owned == {name: declared[name] for name in owned}


def test_no_class_of_a_config_tells_a_type_checker_that_any_attribute_exists():
    assert not [cls for cls in Config.__mro__[:-1] if "__getattr__" in declared_in(cls)[1]]


def test_the_packages_stub_has_each_name_that_loads_on_first_use():
    stub = ast.parse(Path(beamgym.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    homes = {alias.asname: node.module for node in imports for alias in node.names}
    assert homes == beamgym._HOMES | dict.fromkeys(beamgym._MODULES, "beamgym")
