"""LLVM's IR as text: values, control flow, memory and functions, which know nothing of arrays."""
