"""Compiling the parts of kernels no further than their callers need.

Numba optimises every function and turns it into machine code, and then does both again for its copy
in each caller. Python never calls a part, so here that is left to the kernel. This takes numba's
private interfaces; if they change, parts are compiled as numba would.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler

_OVERRIDDEN = ("_optimize_final_module", "_finalize_final_module", "_finalize_dynamic_globals")


class _PartLibrary(codegen.JITCodeLibrary):
    """Holds LLVM code that is only ever linked into other libraries."""

    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _PartCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_IS_KNOWN = all(hasattr(codegen.JITCodeLibrary, name) for name in _OVERRIDDEN)
PART_COMPILER = _PartCompiler if _IS_KNOWN else compiler.Compiler
