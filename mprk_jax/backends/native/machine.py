"""From LLVM IR to code in memory. This is the one file that uses llvmlite."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

_LOCK = threading.RLock()
"""LLVM's objects are for one thread at a time."""

_WIDTHS = {"avx512f": 8, "avx": 4}
"""The doubles in a vector, by the processor's feature. SSE2 and NEON hold two."""


@dataclasses.dataclass(frozen=True)
class Processor:
    name: str
    features: frozenset[str]

    @property
    def width(self) -> int:
        return max([2, *(width for name, width in _WIDTHS.items() if name in self.features)])


@functools.cache
def _llvm() -> ModuleType:
    """Raises `ImportError` or `OSError` if llvmlite is missing, too old, or may not run code."""
    import llvmlite.binding as llvm

    if llvm.llvm_version_info < (20,):
        raise ImportError("llvmlite is older than 0.45")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()
    return llvm


@functools.cache
def host() -> Processor:
    features = _llvm().get_host_cpu_features()
    return Processor(_llvm().get_host_cpu_name(), frozenset(f for f, on in features.items() if on))


@functools.cache
def _target(processor: Processor, level: int) -> Any:
    llvm = _llvm()
    known = sorted({*llvm.get_host_cpu_features(), *processor.features})
    features = ",".join("-+"[name in processor.features] + name for name in known)
    if "avx2" in processor.features:  # Lane by lane is quicker than these instructions are.
        features += ",+prefer-no-gather,+prefer-no-scatter"
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(processor.name, features, level, "pic", "small")


@functools.cache
def _passes() -> Any:
    """One for all modules, as llvmlite never frees it."""
    passes = _llvm().create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    return passes


@functools.cache
def _cuda_target() -> Any:
    """PTX for Volta, which the driver translates for any later card. 8.1 allows 4,000 buffers."""
    llvm = _llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(
        "sm_70", "+ptx81", 1
    )


@contextlib.contextmanager
def _module(text: str, target: Any) -> Iterator[Any]:
    """The IR is already what should run. More passes, or level 2, only cost time."""
    llvm = _llvm()
    header = f'target datalayout = "{target.target_data}"\ntarget triple = "{target.triple}"\n'
    with llvm.create_context() as context, llvm.parse_assembly(header + text, context) as module:
        module.verify()
        with llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(2)) as builder:
            _passes().run(module, builder)
        yield module


def object_code(text: str, processor: Processor, level: int = 1) -> bytes:
    with _LOCK, _module(text, target := _target(processor, level)) as module:
        return target.emit_object(module)


def ptx(text: str) -> str:
    with _LOCK, _module(text, target := _cuda_target()) as module:
        return target.emit_assembly(module)


def load(code: bytes, exports: Sequence[str], imports: Mapping[str, int]) -> Any:
    """A mapping from `exports` to their addresses, which hold for as long as it lives."""
    with _LOCK:
        library = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
        for name, address in imports.items():
            library.import_symbol(name, address)
        for name in exports:
            library.export_symbol(name)
        # A linker never forgets a library, so each has its own, which the mapping keeps alive.
        with _llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True) as linker:
            return library.link(linker, "mprk_jax")
