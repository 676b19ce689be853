"""The equations of `warming`, written again so that no peer depends on ppjax."""

from typing import Any

START = (0.5, 0.4, 0.3)


def rates(prey: Any, meso: Any, apex: Any, g1: Any, g2: Any = 0.5, wf: Any = 1.5) -> tuple:
    attack = (1 + g2 * meso) * (1 + wf)
    eaten = attack * prey * meso / (1 + 0.3 * attack * prey)
    infected = 1.5 * meso * apex / (meso + apex)
    growth = 5 * prey * (1 - prey * (1 / 3)) / (1 + g1 * prey)
    return growth - eaten, eaten - infected - 0.5 * meso, infected - 0.6 * apex
