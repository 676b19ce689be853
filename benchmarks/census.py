"""Compiling for an NVIDIA A100 with no card, and counting what the program would do.

Nothing is run and nothing is autotuned. A kernel's bytes are its operands and results as declared,
which is too many where it reads a slice, and takes no account of caches.
"""

import importlib.util
import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2_039_040_000_000,
    "device_memory_size": 85_100_068_864,
    "cuda_compute_capability": "{ major: 8 }",
}
# These launch nothing.
_BOOKKEEPING = re.compile(
    "add-dependency|bitcast|constant|fusion-done|get-tuple-element|opt-barrier|parameter|tuple"
)
_HEAD = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    kind: str
    bytes_moved: int
    attributes: str


class Kernel(NamedTuple):
    name: str
    registers: int
    spilled_bytes: int


@dataclass
class Census:
    """Over a whole run in which no step is repeated."""

    operations: float = 0
    bytes_moved: float = 0
    waits: float = 0


def has_compiler() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def compiled_for_a100(function: Callable[..., Any], *arrays: Any) -> tuple[str, list[Kernel]]:
    """The optimised program's text, and what NVIDIA's assembler makes of its kernels."""
    jax.devices()
    card = " ".join(f"{key}: {value}" for key, value in _A100.items())
    versions = "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }"
    names = 'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    target = f"gpu_device_info {{ {card} }} {versions} {names}"
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.NamedSharding(topologies.make_mesh(topology, (1,), ("card",)), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arrays)
    with tempfile.TemporaryDirectory() as folder:
        text = jax.jit(function).lower(*shapes).compile({"xla_dump_to": folder}).as_text()
        return text or "", [
            kernel for ptx in Path(folder).glob("*.ptx") for kernel in _kernels(ptx)
        ]


def _kernels(ptx: Path) -> list[Kernel]:
    package: Any = importlib.util.find_spec("nvidia")
    ptxas = next(
        p for top in package.submodule_search_locations for p in Path(top).glob("*/bin/ptxas")
    )
    command = [ptxas, "-v", "-arch=sm_80", "-o", ptx.with_suffix(".cubin"), ptx]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    found = re.findall(
        r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", log, re.S
    )
    return [Kernel(name, int(registers), int(spilled)) for name, spilled, registers in found]


def launches(
    text: str, unknown_trips: Callable[[bool], float]
) -> Iterator[tuple[float, Instruction]]:
    """Each operation with how often it runs. A branch is a wait, and neither side is counted.

    `unknown_trips` gives the passes of a loop of unknown length, told if it holds another such.
    """
    computations, entry = _parsed(text)

    def parts(loop: Instruction) -> tuple[str, str, int | None]:
        test, body = (
            re.findall(rf"{p}=%([\w.-]+)", loop.attributes)[0] for p in ("condition", "body")
        )
        known = re.search(r'known_trip_count":\{"n":"(\d+)', loop.attributes)
        return test, body, int(known[1]) if known else None

    def holds_unknown(name: str) -> bool:
        loops = [parts(each) for each in computations[name] if each.kind == "while"]
        return any(trips is None or holds_unknown(body) for _, body, trips in loops)

    def visit(name: str, times: float) -> Iterator[tuple[float, Instruction]]:
        for instruction in computations[name]:
            if instruction.kind != "while":
                yield times, instruction
                continue
            test, body, trips = parts(instruction)
            passes = times * (unknown_trips(holds_unknown(body)) if trips is None else trips)
            yield from visit(body, passes)
            if trips is None:
                yield passes, instruction
                yield from visit(test, passes)

    return visit(entry, 1)


def census(text: str, unknown_trips: Callable[[bool], float]) -> Census:
    total = Census()
    for times, instruction in launches(text, unknown_trips):
        if instruction.kind in ("while", "conditional"):
            total.waits += times
        else:
            total.operations += times
            total.bytes_moved += times * instruction.bytes_moved
    return total


def _parsed(text: str) -> tuple[dict[str, list[Instruction]], str]:
    computations: dict[str, list[Instruction]] = {}
    sizes: dict[str, int] = {}
    entry, current = "", []
    for line in text.splitlines():
        if head := _HEAD.match(line):
            current = computations[head[2]] = []
            entry = head[2] if head[1] else entry
        elif found := _INSTRUCTION.match(line):
            name, shape, kind, operands, attributes = found.groups("")
            sizes[name] = _bytes(shape)
            read = sum(
                sizes.get(operand, 0) for operand in set(re.findall(r"%([\w.-]+)", operands))
            )
            if not _BOOKKEEPING.fullmatch(kind):
                current.append(Instruction(name, kind, sizes[name] + read, attributes))
    return computations, entry


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in arrays
    )
