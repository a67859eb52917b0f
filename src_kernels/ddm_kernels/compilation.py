"""The compiling and caching of kernels: the one home of compile options."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import config
from numba.core.codegen import get_host_cpu_features
from numba.core.registry import cpu_target
from numba.extending import overload_method, register_jitable

from ddm_kernels.pipeline import EntryCompiler, InlineCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

# Reassociation stays off, for it would let a pixel's value depend on its place in a tile.
FLOAT_FLAGS = ("contract", "nsz")
_OPTIONS = {"fastmath": set(FLOAT_FLAGS), "error_model": "numpy"}
_INNER_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cfunc_wrapper": True}
_INNER_OPTIONS["pipeline_class"] = InlineCompiler

_NUMBERS = frozenset((bool, int, float))
_PACKAGE = Path(__file__).parent
# The text of each file elsewhere that holds a kernel, as it was imported; None if it has no file.
_outside: dict[str, bytes | None] = {}
_methods: dict[str, dict[type, FunctionType]] = {}
_dispatchers: list[object] = []  # which own the machine code


def has_feature(name: str) -> bool:
    """Whether numba compiles for a processor with these instructions."""
    chosen = config.CPU_FEATURES
    return f"+{name}" in (get_host_cpu_features() if chosen is None else chosen).split(",")


def kernel(function: Function) -> Function:
    """Make `function` callable from compiled code, where it is inlined."""
    _note_source(function)
    return cast(Function, register_jitable(**_INNER_OPTIONS)(function))


def term(cls: Class) -> Class:
    """Make the public methods of a NamedTuple callable from compiled code.

    A kernel that is handed such a tuple is compiled for its class, so one loop serves every
    fidelity and regulariser without a branch, and can still be cached on disk. The tuple needs at
    least one field: numba cannot call a method of an empty one.
    """
    return term_with_defaults(object)(cls)


def term_with_defaults(defaults: type, aliases: Mapping[str, str] = {}) -> Callable[[Class], Class]:
    """A `term` decorator that adds `aliases` and default methods: a NamedTuple cannot inherit."""

    def register(cls: Class) -> Class:
        for name, method in (vars(defaults) | vars(cls)).items():
            if isinstance(method, FunctionType) and not name.startswith("_"):
                _register_method(cls, aliases.get(name, name), method)
        return cls

    return register


def _note_source(function: Callable[..., Any]) -> None:
    if (path := Path(function.__code__.co_filename)).parent != _PACKAGE:
        _outside[function.__module__] = path.read_bytes() if path.is_file() else None


def _register_method(cls: type, name: str, method: FunctionType) -> None:
    _note_source(method)
    # numba wants methods of one name to have one signature, so annotations and names are dropped.
    code, count = method.__code__, method.__code__.co_argcount
    names = (*(f"argument_{n}" for n in range(count)), *code.co_varnames[count:])
    method = FunctionType(code.replace(co_varnames=names), method.__globals__)
    if name not in _methods:
        by_class = _methods.setdefault(name, {})

        @functools.wraps(method)
        def choose(self: Any, *_: Any) -> FunctionType | None:
            return by_class.get(self.instance_class)

        overload_method(types.BaseNamedTuple, name, jit_options=_INNER_OPTIONS)(choose)
    _methods[name][cls] = method


def entry_point(function: Function) -> Function:
    """Compile `function` on its first call from Python. It runs without the GIL."""
    variants: dict[object, Callable[..., Any]] = {}
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (kinds := tuple(map(_outer_kind, arguments))) not in variants:
            with lock:
                variants[kinds] = variants.get(kinds) or _compile(function, kinds, arguments)
        return variants[kinds](*arguments)

    return cast(Function, call)


def _outer_kind(argument: object) -> object:
    """The `_kind` of an entry point's own argument. One variant serves arrays of any strides."""
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim, argument.flags.writeable
    return _kind(argument)


def _kind(argument: object) -> object:
    """A hashable type key for `argument`. It must differ by numba type: nothing else checks."""
    if isinstance(argument, tuple):
        # Most members are numbers, and a small tile's step takes no longer than calls for them.
        return type(argument), *[k if (k := type(a)) in _NUMBERS else _kind(a) for a in argument]
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        order = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return argument.dtype, argument.ndim, order, flags.writeable
    return type(argument)


def _compile(
    function: Callable[..., Any], kinds: object, arguments: tuple[Any, ...]
) -> Callable[..., Any]:
    """Compile `function` for these arguments' types. Calls then skip numba's slow type dispatch."""
    # numba names cache files after the function. A name for each source, variant and processor
    # detects edits to callees, and keeps processes that compile at once out of each other's files.
    processor = cpu_target.target_context.codegen().magic_tuple()
    # A term from outside this package may call kernels from any file outside it.
    outside = _outside if any(f"'{module}." in repr(kinds) for module in _outside) else {}
    key = repr((_source_digest(), outside, kinds, processor))
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    renamed = FunctionType(function.__code__, function.__globals__)
    renamed.__qualname__ = f"{function.__qualname__}_{digest}"
    compiled = numba.njit(
        nogil=True, no_cfunc_wrapper=True, pipeline_class=EntryCompiler, **_OPTIONS
    )(renamed)
    with contextlib.suppress(RuntimeError):  # no folder is writable: compile in every process
        if None not in outside.values():
            compiled.enable_caching()
    _dispatchers.append(compiled)
    found = map(numba.typeof, arguments)
    signature = tuple(t.copy(layout="A") if isinstance(t, types.Array) else t for t in found)
    return cast(Callable[..., Any], compiled.compile(signature))


@functools.cache
def _source_digest() -> str:
    sources = sorted(_PACKAGE.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
