"""The arguments and flags of a release, as that release listed them in `interface.json`."""

import inspect
import json
from pathlib import Path

import pytest
import typer

import ppjax as pp
from ppjax.cli.app import app

RELEASED = json.loads((Path(__file__).parent / "interface.json").read_text())


def shown(default):
    return "a function" if callable(default) else repr(default)


def arguments(function):
    """Each argument's kind, and its default if it has one."""
    return {
        name: [own.kind.name, *([] if own.default is own.empty else [shown(own.default)])]
        for name, own in inspect.signature(function).parameters.items()
    }


def spelling(parameter):
    is_flag = parameter.opts[0].startswith("-")
    return (
        "/".join(parameter.opts + parameter.secondary_opts)
        if is_flag
        else parameter.metavar or "NAME"
    )


def flags(group=None, prefix=""):
    """By command, what each flag takes, whether it repeats or is needed, and its default."""
    found = {}
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            found |= flags(command, f"{name} ")
            continue
        found[prefix + name] = {
            spelling(own): [own.metavar, own.multiple, own.required, repr(own.default)]
            for own in command.params
        }
    return found


# None now stands for these, which `test_settings.py` holds them to.
IMPLIED = {("precision", "'float64'"), ("memory_tolerance", "1e-08")}


def positional(described):
    return [name for name, (kind, *_) in described.items() if kind == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_released_function_keeps_its_arguments(name):
    then, now = RELEASED["functions"][name], arguments(getattr(pp, name))
    assert positional(now)[: len(positional(then))] == positional(then)
    for argument, (kind, *default) in then.items():
        implied = (argument, *default) in IMPLIED and now[argument] == [kind, "None"]
        assert implied or now[argument] == [kind, *default], argument
    assert [new for new in now.keys() - then.keys() if len(now[new]) == 1] == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_command_keeps_its_flags(command):
    then, now = RELEASED["commands"][command], flags()[command]
    assert [n for n in now if n[0] != "-"] == [n for n in then if n[0] != "-"]
    for flag, (*traits, default) in then.items():
        implied = (flag[2:], default) in IMPLIED and now[flag] == [*traits, "None"]
        assert implied or now[flag] == [*traits, default], flag
    assert [new for new in now.keys() - then.keys() if now[new][2]] == []
