import atexit
import json
import os
import shutil
import tempfile
from dataclasses import dataclass

# Set before JAX loads. Tests run in parallel processes and spend their time compiling.
os.environ.setdefault("PPJAX_CACHE", "off")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="ppjax-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from benchmarks import harness  # noqa: E402
from ppjax.cli import main  # noqa: E402

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def compiler_effort(request, monkeypatch):
    """Most tests spend their time compiling, so LLVM works hard only in those so marked."""
    if request.node.get_closest_marker("optimised") is None:
        yield
        return
    before = jax.config.values["jax_disable_most_optimizations"]
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", False)
    # The two round differently, and some tests compare with another process bit for bit.
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", before)
    jax.clear_caches()


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `ppjax ARGUMENTS...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        result = Result(stop.value.code or 0, *capsys.readouterr())
        assert "That is unexpected" not in result.err, result.err
        return result

    return run


@pytest.fixture(scope="session")
def field_data():
    return harness.field_data() or pytest.skip("the field data are absent; set PPJAX_FIELD_DATA")


@pytest.fixture
def lowered_for_cuda():
    """Lower a function, check that it stays on the card at full precision, and count products."""

    def lower(function, *arguments):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("[HIGHEST, HIGHEST]" in line for line in products)
        assert "callback" not in text and "xla_cpu" not in text
        return len(products)

    return lower
