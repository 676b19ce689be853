"""Run the suites, print a table, and write JSON. Nothing else should be running."""

import argparse
import dataclasses
import importlib
import json
import pkgutil
import platform
import sys
from pathlib import Path

import jax

from benchmarks import suites
from benchmarks.harness import Figure
from ppjax.engine.backend.members import usable_cores
from ppjax.files import write_text


def _row(figure: Figure) -> str:
    bounds = ((">=", figure.at_least), ("<=", figure.at_most))
    target = " and ".join(f"{sign} {bound:g}" for sign, bound in bounds if bound is not None)
    value = f"{figure.value:,.0f}" if abs(figure.value) >= 1000 else f"{figure.value:.3g}"
    cells = (
        figure.name,
        f"{value} {figure.unit}".strip(),
        "" if figure.error is None else f"{figure.error:.1e}",
        "" if figure.compile_seconds is None else f"{figure.compile_seconds:.1f} s",
        f"{target}: {'met' if figure.met else 'MISSED'}" if target else "",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(names))
    parser.add_argument("--quick", action="store_true", help="tiny sizes: figures mean nothing")
    parser.add_argument("--json", type=Path, default=Path("out/benchmarks.json"))
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(names):
        parser.error(f"unknown suite {unknown.pop()}. Choose from: {', '.join(names)}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    machine = {
        "device": jax.devices()[0].device_kind,
        "architecture": platform.machine(),
        "cores": usable_cores(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    results: dict[str, list[dict]] = {}
    missed = False
    for name in arguments.suites or names:
        print(f"\n## {name}\n\n| figure | value | error | compile | target |\n{'|---' * 5}|")
        for figure in importlib.import_module(f"{suites.__name__}.{name}").run(arguments.quick):
            print(_row(figure), flush=True)
            results.setdefault(name, []).append(dataclasses.asdict(figure) | {"met": figure.met})
            missed |= figure.met is False
        report = {"machine": machine, "quick": arguments.quick, "suites": results}
        write_text(arguments.json, json.dumps(report, indent=2, default=float))
    sys.exit(int(missed and not arguments.quick))


if __name__ == "__main__":
    main()
