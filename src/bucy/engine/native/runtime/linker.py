"""From LLVM's IR to a target that XLA can call."""

import ctypes
import functools
import hashlib
import threading

import jax
import llvmlite.binding as llvm

from ..codegen.host import host
from . import cache

_ATTRIBUTES = """
attributes #0 = { noinline nounwind "min-legal-vector-width"="512" "tune-cpu"="generic" }
"""
"""Tuning for one processor brings a second scheduler, which costs a third of the compile time."""
_lock = threading.Lock()
_libraries: dict[str, llvm.ResourceTracker] = {}
"""They live as long as the process, because XLA cannot unregister a target."""


def register(runtime: str, blocks: str) -> str:
    """Compile the two modules, unless that has been done, and return the name of the target."""
    ingredients = (llvm.llvm_version_info, llvm.get_process_triple(), host(), _ATTRIBUTES)
    key = hashlib.sha256(f"{ingredients}{runtime}{blocks}".encode()).hexdigest()
    name = f"bucy_{key[:32]}"
    with _lock:
        if name not in _libraries:
            code = cache.read(key)
            if code is None:
                code = _compile(runtime, blocks + _ATTRIBUTES)
                cache.write(key, code)
            builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
            _libraries[name] = library = builder.export_symbol("handler").link(_linker(), name)
            entry = ctypes.cast(library["handler"], ctypes.CFUNCTYPE(ctypes.c_void_p))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(entry), platform="cpu")
    return name


def _compile(runtime: str, blocks: str) -> bytes:
    # A context keeps every constant that it has met, so the global one would grow for good.
    with llvm.create_context() as context:
        with llvm.parse_assembly(runtime, context) as module:
            with llvm.parse_assembly(blocks, context) as straight:
                return _object_code(module, straight)


def _object_code(module: llvm.ModuleRef, straight: llvm.ModuleRef) -> bytes:
    machine = _machine()
    for part in (module, straight):
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
    # The blocks are already simplified, so only the loops around them need any passes.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    module.link_in(straight)
    module.verify()
    # The blocks are already in order. The option is global to llvmlite, so it is put back.
    llvm.set_option("bucy", "-enable-misched=false")
    try:
        return machine.emit_object(module)
    finally:
        llvm.set_option("bucy", "-enable-misched=true")


@functools.cache
def _machine() -> llvm.TargetMachine:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(host().cpu, host().features, 2, "pic", "small")


@functools.cache
def _linker() -> llvm.LLJIT:
    # The older linker maps code and constants apart, and aborts if they land over 2 GB apart.
    return llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
