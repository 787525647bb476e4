"""Compile LLVM IR for a processor, and load it into this process. llvmlite holds all of LLVM."""

import ctypes
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from bipedjax.errors import InputError
from bipedjax.kernels.program import UnsupportedError

_libraries = itertools.count()


class Target(NamedTuple):
    name: str  # of the vector instructions
    lanes: int
    triple: str
    cpu: str
    features: str

    @property
    def architecture(self) -> str:
        return "x86_64" if self.triple.startswith("x86_64") else "aarch64"


def host() -> Target:
    """This processor, with its widest vectors or with those that BIPEDJAX_SIMD names."""
    offered, wanted = _offered(), os.environ.get("BIPEDJAX_SIMD")
    if not offered:
        raise UnsupportedError("a processor with neither AVX2 nor NEON")
    for target in offered:
        if not wanted or wanted.lower() == target.name.lower():
            return target
    names = " or ".join(target.name for target in offered)
    raise InputError(f"BIPEDJAX_SIMD is {wanted!r}, and this processor has {names}. Unset it.")


@functools.cache
def _offered() -> list[Target]:
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    if triple.startswith(("aarch64", "arm64")):
        return [Target("NEON", 4, triple, cpu, "")]
    has = llvm.get_host_cpu_features() if triple.startswith("x86_64") else {}
    offered = []
    if all(has.get(f"avx512{part}") for part in ("f", "vl", "dq", "bw", "cd")):
        offered.append(x86("AVX-512", triple))
    if has.get("avx2") and has.get("fma"):
        offered.append(x86("AVX2", triple))
    return offered


def x86(name: str, triple: str) -> Target:
    """Code for a whole family, so that its members round alike and can share a cache."""
    wide = name == "AVX-512"
    features = "+avx2,+fma,+fast-gather" + ",+avx512f,+avx512vl,+avx512dq,+avx512bw" * wide
    return Target(name, 16 if wide else 8, triple, "x86-64", features)


def compile_module(text: str, target: Target, level: int) -> bytes:
    """An object file. The graph has done what LLVM's passes would, so only its back end runs."""
    return _machine(target, level).emit_object(llvm.parse_assembly(text, llvm.create_context()))


def load(objects: Sequence[bytes]) -> Callable[[int, int], None]:
    """The entry `kernel`. Its code stays in memory as long as it does."""
    builder = llvm.JITLibraryBuilder().add_current_process().export_symbol("kernel")
    for each in objects:
        builder.add_object_img(each)
    try:
        library = builder.link(_linker(), f"kernel{next(_libraries)}")
    except RuntimeError as error:
        raise UnsupportedError(f"a system that could not load it ({error})") from None
    entry: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(library["kernel"])
    entry.library = library
    return entry


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    # `schedule` has ordered the code. Doing so again takes a fifth of the time, for no gain.
    llvm.set_option("bipedjax", "-enable-misched=false")


@functools.cache
def _machine(target: Target, level: int) -> Any:
    _initialise()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, level, reloc="pic", codemodel="small"
    )


@functools.cache
def _linker() -> Any:
    _initialise()
    return llvm.create_lljit_compiler(use_jit_link=os.name != "nt")
