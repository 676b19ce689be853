import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import harness


def test_rivals_take_turns_and_each_gets_its_own_median(monkeypatch):
    clock, calls = [0.0], []
    monkeypatch.setattr(harness.time, "perf_counter", lambda: clock[0])

    def lasting(name, durations):
        def call():
            calls.append(name)
            clock[0] += durations.pop(0)
            return name

        return call

    timings = harness.timed_in_turns([lasting("a", [10, 1, 9, 2]), lasting("b", [4, 5, 6, 7])], 3)
    assert "".join(calls) == "abababab"
    assert timings == [harness.Timing(2, 8, "a"), harness.Timing(6, 0, "b")]


@pytest.mark.slow
def test_the_command_prints_a_table_and_writes_json(tmp_path):
    path = tmp_path / "figures.json"
    command = [sys.executable, "-m", "benchmarks", "stability", "--quick", "--json", path]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    figures = {each["name"]: each for each in json.loads(path.read_text())["suites"]["stability"]}
    assert figures["cells with another verdict"]["met"]
    assert all(f"| {name} |" in done.stdout for name in figures)
