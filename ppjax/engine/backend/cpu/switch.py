"""The one switch for every hint: `PPJAX_HINTS=off` in the environment, before ppjax computes."""

import os

import jax

# The hints lean on how XLA fuses and emits loops, which may change with any release.
NEWEST_TESTED = (0, 12)


def hints_wanted(jax_version: tuple[int, ...], setting: str) -> bool:
    """`on` forces them on a JAX that is newer than those tested."""
    setting = setting.strip().casefold()
    return setting == "on" or (setting not in ("off", "0") and jax_version[:2] <= NEWEST_TESTED)


HINTS = hints_wanted(jax.__version_info__, os.environ.get("PPJAX_HINTS", ""))
