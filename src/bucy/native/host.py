"""The processor that this program runs on."""

import functools
import platform
from typing import NamedTuple

from .graph import Unsupported


class Host(NamedTuple):
    cpu: str
    features: str
    vector_bytes: int
    has_fma: bool


@functools.cache
def host() -> Host:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError) as cause:
        raise Unsupported(f"LLVM cannot compile for this machine ({cause})") from None
    is_arm = platform.machine().lower() in ("arm64", "aarch64")
    # Two of the narrowest registers are still faster than one.
    width = 64 if features.get("avx512f") else 32
    return Host(cpu, features.flatten(), width, is_arm or features.get("fma", False))
