"""All that a policy can reach: its state, the user's code behind it as that is loaded, and the values that it names."""

import dataclasses
import dis
import hashlib
import importlib.util
import inspect
import os
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

from ems_gym.running.user_code import imports_of, is_library, is_users

_OPAQUE_NAMES = {"__import__", "import_module", "exec", "eval", "globals", "run_path", "spec_from_file_location"}
_OPAQUE_MODULES = {"subprocess", "socket", "ctypes", "requests", "urllib", "httpx", "h5py", "pyarrow", "onnxruntime"}
"""What these reach, neither this survey nor the watch on files can see."""
_NOT_PART_OF_A_CLASS = {"__dict__", "__weakref__", "__module__", "_abc_impl", "__slotnames__", "__orig_bases__"}
_NOT_PART_OF_A_CLASS |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__", "__abstractmethods__"}
_MADE_AT_RUN_TIME = 1 << 9  # Py_TPFLAGS_HEAPTYPE
_SHELLS_OWN = {"_", "OLDPWD", "SHLVL"}


class Survey(pickle.Pickler):
    """Pickles a policy into a hash. A library's code counts by its name, and the user's by what it is.

    ``meet`` is shown every object on the way.
    """

    def __init__(self, policy: object, meet: Callable[[object], None] = lambda thing: None) -> None:
        self.digest = hashlib.sha256()
        self.modules: dict[str, types.ModuleType] = {}
        """The user's modules that were reached."""
        self.is_complete = True
        """False if the policy may depend on something that the hash does not hold."""
        self._meet = meet
        self._seen: dict[int, tuple[int, object]] = {}
        super().__init__(types.SimpleNamespace(write=self.digest.update), protocol=4)
        self.fast = True  # no memo: whether two equal strings are one object differs from run to run
        with imports_of(policy):
            try:
                self.dump(policy)
            except Exception:
                self.is_complete = False

    def persistent_id(self, thing: Any) -> object:
        """What stands in the hash for a thing, or ``None`` for its own pickle."""
        if thing is None or type(thing) in (str, bytes, int, float, bool, tuple):
            return None
        if id(thing) in self._seen:
            return f"object {self._seen[id(thing)][0]} again"
        self._seen[id(thing)] = len(self._seen), thing
        self._meet(thing)
        if isinstance(thing, types.ModuleType):
            return self._module(thing)
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.MethodType):
            return thing.__func__, thing.__self__
        if isinstance(thing, property):
            return thing.fget, thing.fset
        if isinstance(thing, cached_property):
            return (thing.func,)
        if isinstance(thing, set | frozenset):
            return tuple(sorted(thing, key=repr))
        if isinstance(thing, types.MappingProxyType):
            return (dict(thing),)
        if isinstance(thing, types.MemberDescriptorType | types.GetSetDescriptorType):
            return thing.__name__
        return self._other(thing)

    def _other(self, thing: Any) -> object:
        if hasattr(type(thing), "__get__") and (inner := getattr(thing, "__wrapped__", None)):
            if hasattr(thing, "cache_info") and is_users(inspect.getmodule(inner)) and thing.cache_info().currsize:
                self.is_complete = False  # what it remembers cannot be seen
            return (inner,)  # a static method, or a cached or compiled function
        try:
            if type(thing) not in (list, dict):
                thing.__reduce_ex__(4)
        except Exception:
            self.is_complete = False  # such as a lock or an open file; the rest is still worth meeting
            return "unpicklable"
        return None

    def _is_users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None:
            return True  # code that was run from text, or whose module has been dropped
        if is_users(module):
            self.modules[module.__name__] = module
            return True
        return False

    def _module(self, module: types.ModuleType) -> object:
        if not is_users(module):
            self.is_complete &= module.__name__.partition(".")[0] not in _OPAQUE_MODULES
            return module.__name__
        self.modules[module.__name__] = module
        return tuple((name, value) for name, value in vars(module).items() if not name.startswith("__"))

    def _class(self, kind: type) -> object:
        if not self._is_users(kind.__module__) and _is_found_by_name(kind):
            self.is_complete &= kind.__module__.partition(".")[0] not in _OPAQUE_MODULES
            members = [value for base in kind.__mro__ for value in vars(base).values() if inspect.isfunction(value)]
            patches = tuple(one for one in members if is_users(sys.modules.get(one.__module__)))
            return f"{kind.__module__}.{kind.__qualname__}", patches
        if "__setstate__" in vars(kind) and not dataclasses.is_dataclass(kind):
            self.is_complete = False  # a copy may load what the state leaves out
        own = tuple((name, value) for name, value in vars(kind).items() if name not in _NOT_PART_OF_A_CLASS)
        return kind.__qualname__, kind.__bases__, own

    def _function(self, function: types.FunctionType) -> object:
        closure = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is not yet assigned
                closure.append(cell.cell_contents)
        home = function.__globals__.get("__name__")
        if not self._is_users(home):
            self.is_complete &= str(home).partition(".")[0] not in _OPAQUE_MODULES
            # A library's decorator or factory may hold the user's functions and values.
            return f"{home}.{function.__qualname__}", tuple(closure)
        codes = list(_nested(function.__code__))
        names = dict.fromkeys(name for code in codes for name in code.co_names)
        if function.__name__ != "__init__":  # what that imports or reads is in the state by now
            self.is_complete &= names.keys().isdisjoint(_OPAQUE_NAMES) and not any(map(_imports_unseen_code, codes))
        named = tuple((name, function.__globals__[name]) for name in names if name in function.__globals__)
        variables = []
        if names.keys() & {"environ", "getenv"}:
            variables += sorted(item for item in os.environ.items() if item[0] not in _SHELLS_OWN)
        if "argv" in names:
            variables += [("argv", word) for word in sys.argv]
        plain = tuple(map(_plain_code, codes))
        return plain, function.__defaults__, function.__kwdefaults__, vars(function), closure, named, variables


def _is_found_by_name(kind: type) -> bool:
    """A class that is made by a call, such as ``make_dataclass``, claims the module that made it as its own."""
    found: object = sys.modules[kind.__module__]
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is kind or not kind.__flags__ & _MADE_AT_RUN_TIME


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for value in code.co_consts:
        if isinstance(value, types.CodeType):
            yield from _nested(value)


def _plain_code(code: types.CodeType) -> tuple[object, ...]:
    constants = tuple(value for value in code.co_consts if not isinstance(value, types.CodeType))
    return code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants


def _imports_unseen_code(code: types.CodeType) -> bool:
    """Whether it imports, as it runs, anything but a library."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "IMPORT_NAME":
            top = instruction.argval.partition(".")[0]
            if top in _OPAQUE_MODULES or not top:
                return True
            if top not in sys.stdlib_module_names:
                spec = importlib.util.find_spec(top)
                if spec is None or not spec.origin or not is_library(spec.origin):
                    return True
    return False
