"""A digest of all that a kernel is compiled from.

It is taken from the objects in memory: the bytecode of the kernel, and whatever that names, be it a
routine, an intrinsic, a constant or a named tuple, and so on. No path, time stamp or line number
enters. So a copy of the package has the same digests, and an upgrade on disk cannot pass off the
code of a running process as its own.
"""

import enum
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic

# What these packages hold is known by its name. Their versions are part of the cache's key.
_LIBRARIES = {"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names}
_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_DIGITS = 20  # hexadecimal ones: 80 bits, which no two versions of a kernel share by chance


def fingerprint(*values: object) -> str:
    """The digest of these functions, constants or Numba types, and of all that they draw on."""
    words: list[str] = []
    numbers: dict[object, int] = {}  # of the functions and classes, in the order of their visits

    def visit(value: Any) -> None:
        if type(value) in _PLAIN:
            words.append(repr(value))
            return
        if isinstance(value, FunctionType | type):
            if value in numbers:
                words.append(f"#{numbers[value]}")
                return
            numbers[value] = len(numbers)
        words.append(f"{type(value).__name__}(")
        for part in _parts(value):
            visit(part)
        words.append(")")

    visit(values)
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:_DIGITS]


def _parts(value: Any) -> Iterator[object]:
    """What makes up a value, as far as the compiler can tell."""
    match value:
        case FunctionType() | type():
            yield f"{value.__module__}.{value.__qualname__}"
            if not _is_library(value.__module__):
                yield from _of_class(value) if isinstance(value, type) else _of_function(value)
        case CodeType():
            yield from (value.co_code, value.co_exceptiontable, value.co_consts)
            yield from (value.co_names, value.co_varnames, value.co_freevars, value.co_argcount)
        case Dispatcher():
            yield value.py_func
        case _Intrinsic():
            yield value._defn
        case functools.partial():
            yield from (value.func, value.args, value.keywords)
        case ModuleType():
            yield value.__name__
        case tuple() | list():
            yield type(value)
            yield from value
        case dict():
            yield from value.items()
        case set() | frozenset():
            yield from sorted(map(fingerprint, value))
        case np.ndarray() | np.generic():
            yield from (str(value.dtype), value.shape, value.tobytes())
        case types.BaseTuple():  # The name of a named tuple's type lacks those of its fields.
            yield from (getattr(value, "instance_class", None), *value.types)
        case types.ExternalFunction():
            yield from (value.symbol, str(value.sig))
        case ir.Type():
            yield str(value)
        case _ if hasattr(value, "__wrapped__"):
            yield value.__wrapped__
        case _:
            yield repr(value)  # One with an address in it is never found again, which is safe.


def _of_function(function: FunctionType) -> Iterator[object]:
    """Its code, defaults and marks, and the values that it captures or names."""
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
    names = _names(function.__code__)
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    modules = set()
    for value in values:  # The list grows by what the function may take from a module.
        yield value
        if inspect.ismodule(value) and not _is_library(value.__name__) and value not in modules:
            modules.add(value)
            values += [vars(value)[name] for name in names if name in vars(value)]


def _of_class(kind: type) -> Iterator[object]:
    """A named tuple's fields, an enumeration's members, or another class's bases and contents."""
    if hasattr(kind, "_fields"):
        yield from (kind._fields, getattr(kind, "_field_defaults", None))
    elif issubclass(kind, enum.Enum):
        yield from ((member.name, member.value) for member in kind)
    else:
        yield kind.__bases__
        for name, member in vars(kind).items():
            if name == "__init__" or not name.startswith(("__", "_abc_")):  # not Python's own
                yield name, member


def _names(code: CodeType) -> list[str]:
    """The global names and attributes in this code and in the functions within it."""
    inner = [name for part in code.co_consts if inspect.iscode(part) for name in _names(part)]
    return list(dict.fromkeys([*code.co_names, *inner]))


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
