"""A generalised Lotka-Volterra community with random interactions, as a model file.

Run as a script on a file, it prints the CPU seconds of two solves, and the error.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

import ppjax as pp

END, STEP, START = 20.0, 1 / 16, 0.1


def numbers(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The growth rates and the interactions. About a fifth of the species die out."""
    random = np.random.default_rng(0)
    matrix = random.normal(-1 / size, 0.5 / np.sqrt(size), (size, size)).round(5)
    np.fill_diagonal(matrix, -1)
    return random.uniform(0.5, 1.5, size).round(5), matrix


def write(folder: Path, size: int, spelled_out: bool) -> Path:
    rates, matrix = (array.tolist() for array in numbers(size))
    if spelled_out:
        lines = ["[states]", *(f"n{i} = {START}" for i in range(size)), "[equations]"]
        for i, (rate, row) in enumerate(zip(rates, matrix, strict=True)):
            lines.append(
                f'n{i} = "n{i} * ({rate}{"".join(map(" {:+.5f} * n{}".format, row, range(size)))})"'
            )
        lines.append("[parameters]")
    else:
        np.savetxt(folder / "a.csv", matrix, "%.5f", ",")
        lines = ["[states]", f"x = {[START] * size}", "[equations]", 'x = "x * (r + A @ x)"']
        lines += ["[parameters]", f"r = {rates}", 'A = { file = "a.csv" }']
    lines += ["eta = 1.0", "[operator]", 'kind = "caputo"', 'order = "eta"']
    path = folder / "community.toml"
    path.write_text("\n".join([*lines, "[time]", f"end = {END}", f"step = {STEP}"]))
    return path


def _first_solve(path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    pp.solve, pp.load_model, jax.devices()  # noqa: B018
    clock = [time.process_time()]
    model = pp.load_model(path)
    for _ in range(2):
        final = np.asarray(pp.solve(model, times=[END]).ys[0])
        clock.append(time.process_time())
    rates, matrix = numbers(len(final))
    start, settings = np.full(len(final), START), {"rtol": 1e-10, "atol": 1e-12}
    exact = solve_ivp(lambda t, x: x * (rates + matrix @ x), (0, END), start, **settings).y[:, -1]
    print(*np.diff(clock), np.abs(final - exact).max())


if __name__ == "__main__":
    _first_solve(sys.argv[1])
