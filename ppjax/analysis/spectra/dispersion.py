"""The dispersion relation of a uniform equilibrium: how each allowed spatial mode grows."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ppjax.analysis.spectra.linear import LinearEquation
from ppjax.analysis.spectra.modes import allowed_modes, modes_needed
from ppjax.analysis.spectra.roots import characteristic_roots
from ppjax.analysis.spectra.rules import STABLE, UNSTABLE, classify, sector_margins
from ppjax.engine.schemes.transform import decay_rates

# Finding roots costs far more than finding eigenvalues.
_MOST_LISTED, _MOST_LISTED_WITH_ROOTS = 1000, 24
_MOST_GRID_MODES = 20_000


@dataclass(frozen=True)
class Dispersion:
    """The modes that could be unstable, by wavenumber. A long list is thinned.

    `growth` is positive exactly where a mode is unstable. It is the rightmost root's real part,
    except under one fractional order without delay, where it is the distance into the sector.
    """

    wavenumbers: Float[np.ndarray, " mode"]
    modes: Int[np.ndarray, "mode axis"]
    growth: Float[np.ndarray, " mode"]
    unstable: Bool[np.ndarray, " mode"]
    # Stable to uniform disturbances, and unstable to some pattern.
    turing: bool


def each_mode(linear: LinearEquation) -> LinearEquation:
    """One member's equation in each of the modes that could be unstable, the lowest first."""
    assert linear.space is not None
    return _in_modes(linear, allowed_modes(linear.space).squares[: modes_needed(linear)[0]])


def dispersion(linear: LinearEquation) -> Dispersion:
    assert linear.space is not None
    squares, numbers = allowed_modes(linear.space)
    modes = each_mode(linear)
    verdicts = classify(modes).verdict
    unstable = np.flatnonzero(verdicts == UNSTABLE)
    if linear.by_eigenvalues[0]:
        eigenvalues = np.linalg.eigvals(modes.total).T
        growth = sector_margins(eigenvalues, *(x[:, 0] for x in modes.coefficients)).max(axis=0)
        listed = np.union1d(_thin(np.arange(len(modes)), _MOST_LISTED), [growth.argmax()])
        growth = growth[listed]
    else:
        some = (np.arange(len(modes)), unstable)
        listed = np.union1d(*(_thin(x, _MOST_LISTED_WITH_ROOTS) for x in some))
        roots = [characteristic_roots(modes[[mode]]) for mode in listed]
        growth = np.array([r[0].real if len(r) else np.nan for r in roots])
    turing = bool(squares[0] == 0 and verdicts[0] == STABLE and unstable.size)
    return Dispersion(
        np.sqrt(squares[listed]), numbers[listed], growth, np.isin(listed, unstable), turing
    )


def grid_disagrees(linear: LinearEquation, verdict: int) -> bool:
    """Whether the modes of the model's own cells, which a solve has, give the other verdict."""
    assert linear.space is not None
    squares = np.unique(decay_rates(linear.space))
    exact = allowed_modes(linear.space).squares
    squares = squares[squares <= exact[modes_needed(linear)[0] - 1]]
    verdicts = classify(_in_modes(linear, _thin(squares, _MOST_GRID_MODES))).verdict
    return bool((verdicts == UNSTABLE).any()) != (verdict == UNSTABLE)


def _in_modes(linear: LinearEquation, squares: Float[np.ndarray, " mode"]) -> LinearEquation:
    return linear[np.zeros(len(squares), int)].in_mode(squares)


def _thin(entries: np.ndarray, most: int) -> np.ndarray:
    return entries[np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)]
