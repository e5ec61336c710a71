"""The processor that this program runs on."""

import functools
import platform
from typing import NamedTuple

from ..graph.nodes import Unsupported


class Host(NamedTuple):
    cpu: str
    features: str
    registers: int
    register_bytes: int
    has_fma: bool
    has_avx2: bool
    """And with it fused multiply-adds."""


@functools.cache
def host() -> Host:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.initialize_native_asmparser()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError) as cause:
        raise Unsupported(f"LLVM cannot compile for this machine ({cause})") from None
    is_arm = platform.machine().lower() in ("arm64", "aarch64")
    width = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
    count = 32 if is_arm or width == 64 else 16
    has_fma = is_arm or features.get("fma", False)
    has_avx2 = has_fma and features.get("avx2", False)
    return Host(cpu, features.flatten(), count, width, has_fma, has_avx2)
