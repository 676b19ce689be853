"""Draws the pictures of attractors.md and noise.md again: `python docs/pictures.py [NAME ...]`."""

import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import ppjax as pp
from ppjax.files import write_figure
from ppjax.model.reading import parse_model
from ppjax.plots.basins import plot_basins
from ppjax.plots.fan import draw_fan
from ppjax.plots.orbits import draw_orbits
from ppjax.plots.portrait import plot_portrait
from ppjax.plots.style import panels
from ppjax.plots.sweep import plot_sweep

DOCS = Path(__file__).parent


def example(page: str = "attractors.md") -> pp.Model:
    text = (DOCS / page).read_text(encoding="utf-8")
    return parse_model(re.findall(r'toml title=".*?"\n(.*?)```', text, re.DOTALL)[0], page)


def portrait() -> Figure:
    model = example()
    return plot_portrait(pp.portrait(model, {"m": [0.57, 0.59, 0.65]}, end=250), model.description)


def orbits() -> Figure:
    chain = pp.load_model("hastings-powell")
    figure, axes = panels(4, "The Hastings-Powell chain", columns=2, size=(4.8, 3.4))
    cases = [(ends, eta) for ends in ((2, 3.2), (2.26, 2.5)) for eta in (1, 0.99)]
    for place, (panel, (ends, eta)) in enumerate(zip(axes, cases, strict=True)):
        vary = {"b1": np.linspace(*ends, 400)}
        draw_orbits(panel, pp.orbits(chain.with_values(eta=eta), vary, "z", end=10_000))
        memory = "no memory" if eta == 1 else f"order {eta}"
        panel.set_title(memory + ", the first doublings" * (place > 1), fontsize=10)
        panel.sharey(axes[place - place % 2])
    return figure


def basins() -> Figure:
    model = example()
    starts = {"prey": np.linspace(0, 1.2, 121), "predator": np.linspace(0, 0.3, 121)}
    return plot_basins(pp.basins(model, starts), model.description)


def lyapunov() -> Figure:
    vary = {"b1": np.linspace(2, 4.5, 52), "eta": np.linspace(0.97, 1, 24)}
    result = pp.sweep(
        pp.load_model("hastings-powell"), vary, end=10_000, step=0.2, transient=2000, lyapunov=True
    )
    return plot_sweep(result, "The Hastings-Powell chain", "lyapunov")


def noise() -> Figure:
    herd = example("noise.md")
    figure, (left, right) = panels(2, herd.description, size=(4.8, 3.6))
    paths = pp.sweep(herd, replicates=1000, every=4)["trajectory"][..., 0]
    draw_fan(left, paths["t"].values, paths.values)
    left.set(xlabel="t", ylabel="n")
    left.legend(fontsize=8, ncols=2)
    vary = {"r": np.linspace(0.1, 1, 24), "sigma": np.linspace(0, 1, 24)}
    extinct = {"extinct": pp.first_crossing(herd, "n", below=1)}
    risk = pp.sweep(herd, vary, replicates=200, pool=True, reductions=extinct)[
        "extinct_probability"
    ]
    risk.T.plot(ax=right, cbar_kwargs={"label": "risk of extinction by t = 50"})
    return figure


if __name__ == "__main__":
    for draw in (portrait, orbits, basins, lyapunov, noise):
        if draw.__name__ in sys.argv or len(sys.argv) == 1:
            path = DOCS / f"{draw.__name__}.png"
            write_figure(path, draw())
            # A palette makes the file a third of the size.
            Image.open(path).quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
