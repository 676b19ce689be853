"""JAX's settings while a command computes: float64, and a private cache of compiled programs."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from ppjax.errors import ComputationError
from ppjax.paths import user_path

_MAX_CACHE_BYTES = 500_000_000


@contextmanager
def computing() -> Iterator[None]:
    """Everything is put back afterwards. A cache that the user gave JAX is left in charge."""
    import jax

    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        raise ComputationError(
            f"JAX found no device to compute on: {str(error)[:500] or 'none is visible'}. Check "
            "the card and its driver, or set JAX_PLATFORMS=cpu."
        ) from None
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _private_cache()
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: jax.config.values[name] for name in settings} if folder else {}
    try:
        for name in before:
            jax.config.update(name, settings[name])
        with jax.enable_x64(True):
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def silence_false_alarm() -> None:
    """On CPUs with AVX-512, JAX 0.10 logs that a cached program may crash (jax-ml/jax#38445).

    The program is sound, and real failures are raised. The level is read when JAX loads.
    """
    import importlib.metadata
    import importlib.util

    # A card's own errors would be hidden with it.
    platforms = os.environ.get("JAX_PLATFORMS", "").strip().casefold()
    if platforms != "cpu" and (platforms or importlib.util.find_spec("jax_plugins")):
        return
    if "jax" in sys.modules or not importlib.metadata.version("jaxlib").startswith("0.10."):
        return
    # 1 is JAX's default, which a parent process may have passed down.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"


def _private_cache() -> Path | None:
    """The cache holds machine code, so a folder that others can write to is never used."""
    chosen = os.environ.get("PPJAX_CACHE")
    if chosen in ("", "0", "off"):
        return None
    folder = user_path(chosen or platformdirs.user_cache_dir("ppjax")) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
        if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022):
            return None
        _trim(folder)
    except OSError:
        return None
    return folder


def _trim(folder: Path) -> None:
    entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
    total = 0
    for details, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += details.st_size
        if total > _MAX_CACHE_BYTES:
            entry.unlink(missing_ok=True)
