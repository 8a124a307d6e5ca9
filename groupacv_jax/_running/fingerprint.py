"""A digest of a function's code and of all the data that it can reach."""

import builtins
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._sampling.samples import is_keys
from .adapters import PerSample

#: Libraries whose functions depend on their arguments and version alone, but for `_OUTSIDE`.
_LIBRARIES = {
    "_operator", "abc", "builtins", "cmath", "collections", "copyreg", "dataclasses", "equinox",
    "functools", "itertools", "jax", "jaxlib", "math", "numpy", "operator", "scipy", "time",
    "typing",
}  # fmt: skip
#: Names that reach files, programs, or variables that the code does not spell out.
_OUTSIDE = {
    "__import__", "ctypeslib", "DataSource", "datasets", "eval", "exec", "ffi", "fromfile",
    "fromregex", "genfromtxt", "getattr", "globals", "input", "io", "load", "load_npz", "loadmat",
    "loadtxt", "memmap", "open", "open_memmap", "tree_deserialise_leaves", "vars",
}  # fmt: skip
#: The special members of a class that are not followed, since they give no value of a model.
_SKIPPED = {
    "__annotate__", "__annotate_func__", "__delattr__", "__eq__", "__hash__", "__repr__",
    "__setattr__", "_abc_impl",
}  # fmt: skip
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
#: Beyond this many objects, the function has led into some large library.
_MOST_OBJECTS = 100_000


class _OpaqueError(Exception):
    """The function may depend on something that cannot be seen from here."""


def fingerprint(function: Any) -> str | None:
    """Equal digests mean the same code and data. `None` if that cannot be told.

    So it is for a function that reads a file, starts a program or calls a server.
    """
    walk = _Walk()
    try:
        walk.add(function)
    except Exception:  # An object's own methods may raise anything.
        return None
    return walk.digest.hexdigest()[:32]


def _library(module: Any) -> str | None:
    """The name and version of the library that a module of this name is in, if it is listed."""
    root = module.partition(".")[0] if isinstance(module, str) else None
    if root not in _LIBRARIES:
        return None
    return f"{module} {getattr(sys.modules.get(root), '__version__', '')}"


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # Holding the objects keeps their ids from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def _write(self, text: str) -> None:
        self.digest.update(f"{len(text)} {text}".encode(errors="backslashreplace"))

    def add(self, *items: Any) -> None:
        self._write(str(len(items)))
        for item in items:
            if type(item) in _PLAIN or isinstance(item, np.dtype | enum.Enum):
                self._write(repr(item))
            elif type(item) is tuple:
                self.add(*item)
            elif id(item) in self._seen:
                self._write(f"again {self._seen[id(item)][0]}")
            elif len(self._seen) > _MOST_OBJECTS:
                raise _OpaqueError
            else:
                self._seen[id(item)] = len(self._seen), item
                self._write(type(item).__name__)
                self._add_object(item)

    def _add_object(self, item: Any) -> None:
        if type(item) is np.ndarray or isinstance(item, np.generic | jax.Array):
            self._add_array(item)
        elif type(item) is list:
            self.add(*item)
        elif type(item) is dict:
            self.add(*item.items())
        elif type(item) in (set, frozenset):
            self.add(*sorted(item, key=repr))
        elif isinstance(item, types.ModuleType):
            self._write(self._trusted(item.__name__, item.__name__.rpartition(".")[2]))
        elif isinstance(item, types.CodeType):
            counts = item.co_argcount, item.co_kwonlyargcount
            self.add(item.co_code, item.co_consts, item.co_names, item.co_varnames, counts)
        elif _is_library_member(item):
            self._write(self._trusted(getattr(item, "__module__", "numpy"), item.__name__))
        elif isinstance(item, types.FunctionType):
            self._add_function(item)
        elif isinstance(item, type):
            self._add_class(item)
        elif isinstance(item, types.MethodType):
            self.add(item.__func__, item.__self__)
        elif isinstance(item, functools.partial):
            self.add(item.func, item.args, item.keywords)
        elif isinstance(item, PerSample):
            self.add(item.function)
        elif isinstance(item, property):
            self.add(item.fget)
        elif _library(type(item).__module__) and hasattr(item, "__wrapped__"):
            self.add(item.__wrapped__)  # As from `jax.jit` or `staticmethod`.
        else:
            # What pickling would save. It raises for an open file, a lock or a connection.
            parts = item.__reduce_ex__(4)
            if isinstance(parts, str):
                raise _OpaqueError
            self.add(type(item), *(list(x) if isinstance(x, Iterator) else x for x in parts))

    def _trusted(self, module: str, name: str) -> str:
        library = _library(module)
        if library is None or name in _OUTSIDE:
            raise _OpaqueError
        return f"{library} {name}"

    def _add_array(self, array: Any) -> None:
        if is_keys(array):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        self._write(f"{array.dtype} {array.shape}")
        if array.dtype.hasobject:
            self.add(array.tolist())
        else:
            self.digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)

    def _add_function(self, function: types.FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        reached = [cell.cell_contents for cell in function.__closure__ or ()]
        self.add(function.__defaults__, function.__kwdefaults__)
        if _library(scope.get("__name__")):
            # A library's wrapper, as from `jax.vmap`, is known by what it wraps.
            return self.add(self._trusted(scope["__name__"], code.co_name), *reached)
        names = sorted({name for inner in _codes(code) for name in inner.co_names})
        if _OUTSIDE.intersection(names):
            raise _OpaqueError
        for instruction in (x for inner in _codes(code) for x in dis.get_instructions(inner)):
            if instruction.opname == "IMPORT_NAME":
                self._write(self._trusted(instruction.argval, ""))
            elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                name = instruction.argval
                reached.append(scope[name] if name in scope else getattr(builtins, name, None))
        attributes = vars(function)
        self.add(code, *(attributes[name] for name in names if name in attributes))
        for item in reached:
            self._add_reached(item, names, ())

    def _add_reached(self, item: Any, names: list[str], within: tuple[Any, ...]) -> None:
        """A user's module counts by those of its members that the code names."""
        if not isinstance(item, types.ModuleType) or _library(item.__name__):
            return self.add(item)
        if item.__name__.partition(".")[0] in sys.stdlib_module_names:
            raise _OpaqueError
        members = [getattr(item, name) for name in names if hasattr(item, name)]
        if not members:
            raise _OpaqueError
        for member in members if item not in within else ():
            self._add_reached(member, names, (*within, item))

    def _add_class(self, kind: type) -> None:
        if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
            raise _OpaqueError
        self.add(kind.__name__, *kind.__bases__)
        for name, member in vars(kind).items():
            special = name.startswith("__") and not isinstance(member, _METHODS)
            if not (special or name in _SKIPPED or isinstance(member, _FIELDS)):
                self.add(name, member)


#: A compiled class's methods are among these, and cannot be followed.
_METHODS = (types.FunctionType, types.WrapperDescriptorType, types.MethodDescriptorType)
_FIELDS = (types.MemberDescriptorType, types.GetSetDescriptorType)


def _is_library_member(item: Any) -> bool:
    """Whether `item` is a listed library's own function or class, and not a wrapper from one."""
    if isinstance(item, np.ufunc):
        return "vectorized" not in item.__name__
    module, name = getattr(item, "__module__", None), getattr(item, "__name__", None)
    if not _library(module) or not isinstance(name, str):
        return False
    return isinstance(item, type) or getattr(sys.modules.get(module or ""), name, None) is item
