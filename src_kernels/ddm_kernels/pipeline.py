"""numba's compiler without the work that our kernels do not need, which is a fifth of its time."""

from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# They serve `with`, closures, `literally` and numba's own inlining, which none of our kernels uses.
# A user's own model may.
_NEEDLESS = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
}


class EntryCompiler(Compiler):  # type: ignore[misc]
    """The compiler of a function that Python calls."""

    def define_pipelines(self) -> list[Any]:
        pipelines = list(super().define_pipelines())
        is_ours = Path(self.state.func_id.filename).parent == Path(__file__).parent
        for each in pipelines if is_ours else ():
            each.passes[:] = [own for own in each.passes if own[0].__name__ not in _NEEDLESS]
            each.finalize()
        return pipelines


class InlineCompiler(EntryCompiler):
    """The compiler of a function that is only ever inlined, and is optimised with its caller."""

    def define_pipelines(self) -> list[Any]:
        self.state.library = _InlinedLibrary(self.state.targetctx.codegen(), "inlined")
        return super().define_pipelines()


class _InlinedLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is neither optimised nor turned into machine code on its own."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba goes on to set the function's environment, so that variable has to exist.
        names = [each.name for each in self._final_module.global_variables]
        lines = [f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name]
        whole, self._final_module = self._final_module, binding.parse_assembly("\n".join(lines))
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()
        self._final_module = whole
