"""The Python names and the command line of every release are still there. Anything may be added to them."""

import inspect
from contextlib import contextmanager
from importlib import import_module

import pytest
from released.examples import SLOW
from released.surface import RELEASES, arguments, command, commands, follow, load, succeed

from multipulse.cli import fit, fit_to_file, simulate, size
from multipulse.model import Flag
from multipulse.sim import PRESETS


def each(file, part):
    """Gives a test each name in that part of every release's file, with what was recorded about it."""
    cases = []
    for release in RELEASES:
        content = load(release / file)[part]
        for name in content:
            slow = [pytest.mark.slow] * (part == "objects" and name.partition(".")[0] in SLOW)
            recorded = content[name] if isinstance(content, dict) else None
            cases.append(pytest.param(name, recorded, id=f"{release.name}-{name}", marks=slow))
    return pytest.mark.parametrize(("name", "recorded"), cases)


def assert_takes(function, recorded):
    """Asserts that every call that suited the recorded arguments suits the function, and means the same."""
    present = arguments(function)
    for name, old in recorded.items():
        assert name in present, f"the argument {name} is gone"
        new = present[name]
        assert new["kind"] in (old["kind"], "positional or keyword"), name
        for fact in old.keys() - {"kind"}:
            assert fact in new and new[fact] == old[fact], f"the {fact} of {name} was {old[fact]!r}"
    for name, new in present.items():
        assert "default" in new or name in recorded, f"the new argument {name} needs a default"


@each("python.json", "names")
def test_a_public_name_keeps_its_arguments(name, recorded):
    package, _, member = name.rpartition(".")
    assert member in import_module(package).__all__
    found = getattr(import_module(package), member)
    if recorded is not None:
        assert_takes(found, recorded)


@each("python.json", "objects")
def test_an_object_keeps_its_members(name, recorded, examples):
    found = follow(examples, name)
    for value in recorded["values"]:
        assert not inspect.ismethod(getattr(found, value)), value
    for method, its_arguments in recorded["methods"].items():
        assert_takes(getattr(found, method), its_arguments)


@each("python.json", "fit_options")
def test_fit_takes_an_option(name, recorded):
    inspect.signature(fit).bind("data", "calibration", **{name: None})
    assert (arguments(fit_to_file) | arguments(fit))[name]["default"] == recorded["default"]


@each("python.json", "size_fixed")
def test_size_keeps_a_parameter_that_is_fixed(name, recorded):
    assert getattr(size(**{name: recorded}).parameters, name) == recorded


@each("python.json", "flags")
def test_a_flag_keeps_its_value(name, recorded):
    assert Flag[name] == recorded


@each("python.json", "presets")
def test_a_preset_keeps_its_name(name, recorded):
    assert name in PRESETS


def assert_as_it_was(old, new, name):
    assert old["required"] or not new["required"], f"{name} has become required"
    assert new["many"] or not old["many"], f"{name} took several values"
    for fact in old.keys() & {"default", "takes_value"}:
        assert new.get(fact) == old[fact], f"the {fact} of {name} was {old[fact]!r}"


@each("commands.json", "commands")
def test_a_command_keeps_its_arguments_and_flags(name, recorded):
    present = commands()[name]
    assert len(present["positional"]) >= len(recorded["positional"])
    for old, new in zip(recorded["positional"], present["positional"], strict=False):
        assert_as_it_was(old, new, old["name"])
    assert not any(new["required"] for new in present["positional"][len(recorded["positional"]) :])
    by_flag = {flag: option for option in present["options"].values() for flag in option["flags"]}
    for flag, old in recorded["options"].items():
        assert flag in by_flag, f"{flag} is gone"
        assert set(old["flags"]) <= set(by_flag[flag]["flags"])
        assert_as_it_was(old, by_flag[flag], flag)
    for flag, new in present["options"].items():
        assert not new["required"] or recorded["options"].keys() & new["flags"], f"the new {flag} is required"


@each("commands.json", "benches")
def test_a_bench_keeps_its_name(name, recorded):
    class Started(Exception):
        pass

    class StopAtOnce:
        @contextmanager
        def step(self, description, total=None):
            raise Started
            yield

    with pytest.raises(Started):
        simulate(name, progress=StopAtOnce())


@each("commands.json", "boards")
def test_a_board_keeps_its_name(name, recorded):
    assert name in succeed("boards").split()
    assert size(1, device=name).parameters.channels == 1


@each("commands.json", "engines")
def test_an_engine_keeps_its_name(name, recorded, tmp_path):
    """The missing file is found only once the command line has been understood and the engine accepted."""
    absent = tmp_path / "absent"
    options = ["--engine", name, *(["--port", absent] if name == "board" else [])]
    status, printed = command("fit", absent, "-c", absent, *options, "-o", tmp_path / "events.csv")
    assert status == 1 and "absent" in printed


@each("commands.json", "cuts")
@pytest.mark.parametrize("action", ["correct", "spectrum"])
def test_a_cut_keeps_its_name(name, recorded, action, tmp_path):
    status, printed = command(action, tmp_path / "absent.csv", "--cut", name, "-o", tmp_path / "out")
    assert status == 1 and "absent" in printed
