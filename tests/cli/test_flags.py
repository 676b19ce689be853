"""Every command takes the settings that apply to it, and advises only flags that it has."""

import ast
import re
from pathlib import Path

import pytest
import typer

import ppjax as pp
from ppjax.cli.app import app
from ppjax.engine.setup.settings import Settings, StepSettings, ToleranceSettings

MODEL = """
states = {n = 1}
parameters = {k = 1}
equations = {n = "%s"}
time = {end = 20, step = 0.125}
"""
# What each command needs besides MODEL, and the settings that apply to it.
COMMANDS = {
    "solve": ("", Settings),
    "sweep": ("--vary k=1,1.1", Settings),
    "sensitivity": ("--vary k=1:1.1 --samples 16", Settings),
    "hopf": ("--vary k=1:1.1:2 --plot h.png", Settings),
    "orbits": ("--vary k=1,1.1", Settings),
    "basins": ("--vary n=1,1.1", Settings),
    "portrait": ("", Settings),
    "lyapunov": ("", StepSettings),
}
LEARNING = {
    "fit": ("data.csv --free k", ToleranceSettings),
    "surrogate train": ("--vary k=1:1.1 --out net", ToleranceSettings),
}


def flags_of(name):
    command = typer.main.get_command(app)
    for word in name.split():
        command = command.commands[word]
    return {flag for own in command.params for flag in own.opts + own.secondary_opts}


def advised(text):
    """Each flag in a message, but for those that it gives as another command's."""
    return set(re.findall(r"(?<!\(sweep )(?<![\w-])--[a-z][a-z-]*[a-z]", text))


def run(command, name, rate, *more):
    Path("m.toml").write_text(MODEL % rate)
    return command(*name.split(), "m.toml", *(COMMANDS | LEARNING)[name][0].split(), *more)


@pytest.mark.parametrize("name", COMMANDS | LEARNING)
def test_each_setting_has_a_flag_that_reaches_its_check(name, command):
    Path("data.csv").write_text("t,n\n0,1\n1,0.5\n2,0.3\n3,0.2\n")
    for setting in ("start", *(COMMANDS | LEARNING)[name][1].__annotations__):
        flag = "--" + setting.replace("_", "-")
        wrong = {"start": 30, "max_delay": "long"}.get(setting, -1)
        result = run(command, name, "-k * n(t - 1) - past(n, 1, 2)", f"{flag}={wrong}")
        assert result.code == 2 and re.search(f"{setting}|{flag}|-1 is before", result.err)
        assert "No such option" not in result.err


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_advises_only_flags_that_it_has(name, command):
    coarse = run(command, name, "3 * k * n")
    assert "the error is about" in coarse.err
    long = run(command, name, "-k * n(t - 9)", "--step=1e-8", "--end=0.05")
    assert "--max-delay" in long.err
    assert advised(coarse.err + long.err) <= flags_of(name)
    if "--vary" in flags_of(name) and name not in ("sensitivity", "hopf"):
        assert advised(command(name, "m.toml", "--vary=n=1:2").err) <= flags_of(name)


def test_with_noise_no_tolerance_is_advised(command):
    Path("m.toml").write_text(MODEL % "k * n" + "process_noise = {n = 0.1}")
    warning = command("solve", "m.toml").err
    assert "smaller --step" in warning and "--rtol" not in warning


def test_every_flag_that_a_message_names_exists():
    names = [*COMMANDS, *LEARNING, "stability", "surrogate predict"]
    flags = {"--version", "--help"}.union(*map(flags_of, names))
    for path in Path(pp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert advised(node.value) <= flags, path


def test_hopf_warns_of_the_runs_that_it_draws(command):
    failing = run(command, "hopf", "n * (n - 0.95 * k)", "--no-check")
    assert "1 members have status 1" in failing.err
    assert "warning" not in run(command, "hopf", "3 * k * n", "--no-check").err
    assert "warning" not in run(command, "hopf", "3 * k * n", "--rtol=1e-4").err
