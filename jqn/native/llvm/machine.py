"""LLVM itself: the CPU's vectors, and machine code from text."""

import functools
import os
from typing import Any

# XLA may call a handler for as long as the process lives.
_LIBRARIES: list[Any] = []


@functools.cache
def _cpu() -> tuple[str, str]:
    """Its name and its features. `JQN_CPU` names a lesser one, such as "haswell", for tests."""
    import llvmlite.binding as llvm  # Only here, so that a GPU needs none.

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("JQN_CPU"):
        return name, ""
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_bytes() -> int:
    """A CPU with narrower registers uses two for each vector, which hides their latency."""
    return 64 if "+avx512vl" in _cpu()[1] else 32


@functools.cache
def _linker() -> tuple[Any, Any]:
    """One target and one linker serve the process. JITLink keeps an object's sections together, as
    the small code model needs on x86-64 and on AArch64."""
    import llvmlite.binding as llvm

    name, features = _cpu()
    kind = llvm.Target.from_triple(llvm.get_process_triple())
    options = {"opt": 1, "reloc": "pic", "codemodel": "small", "jit": True}
    # The linker takes its target over, so it gets one of its own.
    target, spare = (kind.create_target_machine(name, features, **options) for _ in range(2))
    return target, llvm.create_lljit_compiler(spare, use_jit_link=True)


def load(text: str, symbol: str) -> int:
    """Compile a module, and give the address of its `symbol`. Only the machine code is kept."""
    import llvmlite.binding as llvm

    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        target, engine = _linker()
        module.triple, module.data_layout = target.triple, str(target.target_data)
        # Invalid code would end the process later on.
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        with llvm.create_new_module_pass_manager() as passes:
            passes.add_sroa_pass()
            passes.add_aggressive_dce_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, llvm.create_pass_builder(target, options))
        library = llvm.JITLibraryBuilder().add_object_img(target.emit_object(module))
        _LIBRARIES.append(library.add_current_process().export_symbol(symbol).link(engine, symbol))
        return _LIBRARIES[-1][symbol]
