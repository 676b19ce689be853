"""The posterior of Lotka-Volterra on the lynx and hare pelts, with posteriordb's priors."""

from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.util import run_inference_algorithm
from jax.scipy.stats import norm
from jaxtyping import Array

import ppjax as pp

# Mean and standard deviation, from stan-dev/posteriordb, hudson_lynx_hare-lotka_volterra.
REFERENCE = {
    "a": (0.5469, 0.0631),
    "b": (0.02775, 0.00416),
    "c": (0.8001, 0.0894),
    "d": (0.02409, 0.00353),
    "hare": (34.04, 2.92),
    "lynx": (5.936, 0.531),
}


def prior(values: dict[str, Array]) -> Array:
    normal = {"a": (1, 0.5), "c": (1, 0.5), "b": (0.05, 0.05), "d": (0.05, 0.05)}
    medians = {"hare": 10, "lynx": 10, "noise_hare": np.exp(-1), "noise_lynx": np.exp(-1)}
    logs = {name: jnp.log(values[name]) for name in medians}
    terms = [norm.logpdf(values[name], *shape) for name, shape in normal.items()]
    terms += [norm.logpdf(logs[name], np.log(medians[name])) - logs[name] for name in medians]
    return jnp.stack(terms).sum()


def distances(pelts: Path, draws: int) -> dict[str, float]:
    """From each reference mean, in posterior standard deviations."""
    model = pp.load_model("lotka-volterra")
    model = model.with_settings(operator=pp.Operator(), method="rk4", step=0.25)
    settings = {"free": list(REFERENCE), "noise": "lognormal", "separate_noise": True}
    best = pp.fit(model, pelts, check=False, **settings).model
    density = pp.log_density(best, pelts, prior=prior, **settings)
    warm, sample = jax.random.split(jax.random.key(0))
    adaptation = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = adaptation.run(warm, density.initial, 250)
    nuts = blackjax.nuts(density, **tuned)
    _, (states, _) = run_inference_algorithm(sample, nuts, draws, initial_state=state)
    values = density.constrain(states.position)
    return {k: float(abs(values[k].mean() - mean) / sd) for k, (mean, sd) in REFERENCE.items()}
