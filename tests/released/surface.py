"""Describes the public interfaces as plain data, both when a release is recorded and when it is checked."""

import inspect
import json
import re
import signal
import sys
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest import mock

import typer

from multipulse.cli.main import app, main

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/record.py"))


def load(path):
    return json.loads(path.read_text("utf-8"))


def command(*words):
    """Runs the command line in this process, and returns its exit status and all that it printed."""
    printed, status, handler = StringIO(), 0, signal.getsignal(signal.SIGTERM)
    with mock.patch.object(sys, "argv", ["multipulse", *map(str, words)]):
        with redirect_stdout(printed), redirect_stderr(printed):
            try:
                main()
            except SystemExit as end:
                status = end.code or 0
            finally:
                signal.signal(signal.SIGTERM, handler)
    return (1, printed.getvalue() + status) if isinstance(status, str) else (status, printed.getvalue())


def succeed(*words):
    status, printed = command(*words)
    assert status == 0, printed
    return printed


def _plain(default):
    """A default as JSON holds it. Of any other object, all that is kept is that there is one."""
    try:
        return json.loads(json.dumps(str(default) if isinstance(default, Path) else default))
    except TypeError:
        return "an object"


def arguments(function):
    """Each named argument's kind, its position if it has one, and its default if it has one."""
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            found[name] = {"kind": argument.kind.description}
            if argument.kind != argument.KEYWORD_ONLY:
                found[name]["position"] = position
            if argument.default is not argument.empty:
                found[name]["default"] = _plain(argument.default)
    return found


def follow(start, route):
    """The object at the end of a route like `compare.channels.0`, whose steps are attributes, indices or keys."""
    for step in route.split("."):
        if step.isdigit():
            start = start[int(step)]
        else:
            start = start[step] if isinstance(start, Mapping) else getattr(start, step)
    return start


def commands():
    """Each command's positional arguments and options. The options before any command are under the empty name."""
    group = typer.main.get_command(app)
    context = typer.Context(group)
    named = {name: group.get_command(context, name) for name in group.list_commands(context)}
    return {name: _parameters(found) for name, found in ({"": group} | named).items()}


def _parameters(found):
    described = {"positional": [], "options": {}}
    for parameter in found.params:
        about = {"required": parameter.required, "many": parameter.multiple or parameter.nargs == -1}
        if isinstance(parameter.default, str | int | float | Path):
            about["default"] = _plain(parameter.default)
        if parameter.param_type_name == "argument":
            described["positional"].append({"name": parameter.name, **about})
        else:
            flags = [*parameter.opts, *parameter.secondary_opts]
            described["options"][flags[0]] = {"flags": flags, "takes_value": not parameter.is_flag, **about}
    return described


def ports(folder):
    """The direction and width of each port of the top module that `generate` wrote into the folder."""
    top = re.search(r"^module multipulse\b.*?^endmodule", (folder / "multipulse.v").read_text(), re.M | re.S)[0]
    top = re.sub(r"\(\* .*? \*\)", "", top)
    declared = re.findall(r"^\s*(input|output|inout)\s+(?:(?:wire|reg|signed)\s+)*(?:\[(\d+):0\]\s*)?(\w+)", top, re.M)
    return {name: {"direction": direction, "width": int(high or 0) + 1} for direction, high, name in declared}


def registers(folder):
    """Each register of the SystemRDL file that `generate` wrote into the folder."""
    pattern = (
        r'desc = "(.*)";\s*field \{ sw = (\w+);( singlepulse;)?.*\} value\[(\d+):0\](?: = (\w+))?;'
        r"\s*\} (\w+)(?:\[(\d+)\])? @ (\w+);"
    )
    found = re.findall(pattern, (folder / "multipulse.rdl").read_text())
    return {
        name: {
            "address": int(address, 16),
            "width": int(high) + 1,
            "signed": meaning.endswith("Signed"),
            "access": "w" if pulse else access,
            "reset": int(reset, 16) if reset else None,
            "words": int(words or 1),
        }
        for meaning, access, pulse, high, reset, name, words, address in found
    }


def macros(folder):
    """The constants of the C header that `generate` wrote into the folder."""
    return dict(re.findall(r"^#define (\w+) UINT32_C\((\w+)\)", (folder / "multipulse.h").read_text(), re.M))


def file_names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def keys(content, above=""):
    """Every key in some JSON, as a path like `/channels/events`. A list has the keys of all its items."""
    if isinstance(content, list):
        return {path for item in content for path in keys(item, above)}
    if isinstance(content, dict):
        return {path for key, item in content.items() for path in (f"{above}/{key}", *keys(item, f"{above}/{key}"))}
    return set()
