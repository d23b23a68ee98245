"""A policy's code: sending it to a worker that shares no disk, and telling whether it has changed."""

import hashlib
import io
import pickle
import re
import sys
import sysconfig
import types
import uuid
from functools import cache
from importlib.metadata import packages_distributions, version
from pathlib import Path

import cloudpickle

from ems_gym.policy import Policy

_ALWAYS_USED = ("numpy", "scipy", "numba")


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(packages_distributions())


def _is_users(module: types.ModuleType) -> bool:
    """Whether a module is a loose file, rather than part of Python or of something installed."""
    file, top = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    if not file or top in sys.stdlib_module_names or top in _distributions():
        return False
    return not any(Path(file).is_relative_to(sysconfig.get_path(place)) for place in ("stdlib", "purelib", "platlib"))


def _home(thing: object) -> types.ModuleType | None:
    if isinstance(thing, types.ModuleType):
        return thing
    return sys.modules.get(str(getattr(thing if callable(thing) else type(thing), "__module__", "")))


class _Survey(pickle.Pickler):
    """Pickles a policy's state, and notes the modules whose code it refers to."""

    def __init__(self) -> None:
        self.state = io.BytesIO()
        self.modules: dict[str, types.ModuleType] = {}
        self.has_loose_code = False
        super().__init__(self.state, protocol=5)
        self.fast = True  # no memo: whether two equal strings are one object differs from run to run

    def persistent_id(self, thing: object) -> str | None:
        if not isinstance(thing, type | types.FunctionType | types.ModuleType):
            return None
        for part in getattr(thing, "__mro__", [thing]):
            self.visit(_home(part))
        name, home = getattr(thing, "__qualname__", thing.__name__), _home(thing)
        # A closure, or code from a script or a notebook, may depend on values that no file shows.
        self.has_loose_code |= home is None or home.__name__ == "__main__" or ("<" in name and _is_users(home))
        return f"{'' if home is None or _is_users(home) else home.__name__}:{name}"

    def visit(self, module: types.ModuleType | None) -> None:
        if module is not None and module.__name__ not in self.modules:
            self.modules[module.__name__] = module
            if _is_users(module) and module.__name__ != "__main__":
                for value in list(vars(module).values()):
                    self.visit(_home(value))


def _survey(policy: Policy) -> _Survey:
    survey = _Survey()
    for kind in type(policy).__mro__:
        survey.visit(_home(kind))
    try:
        survey.dump(policy)
    except Exception:
        survey.has_loose_code = True
    return survey


def packed(policy: Policy) -> bytes:
    """The policy as a pickle that carries the user's own code with it."""
    own = [module for name, module in _survey(policy).modules.items() if _is_users(module) and name != "__main__"]
    own = [module for module in own if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(policy)
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def fingerprint(policy: Policy) -> str:
    """A hash of the policy's state and of the code behind it. Where that cannot be pinned down, it never repeats."""
    survey = _survey(policy)
    if survey.has_loose_code:
        return uuid.uuid4().hex
    digest = hashlib.sha256(survey.state.getvalue())
    parts = {_package_code(name) for name in ("ems_gym", *_ALWAYS_USED)}
    for name, module in survey.modules.items():
        if _is_users(module):
            parts.add(_source(_with_named_neighbours(Path(str(module.__file__)))))
        else:
            parts.add(_package_code(name.partition(".")[0]))
    digest.update(repr(sorted(parts)).encode())
    return digest.hexdigest()


def _with_named_neighbours(root: Path) -> list[Path]:
    """A file and the neighbours that it names. A constant imported from one leaves no other trace of its origin."""
    neighbours = sorted(root.parent.glob("*.py"))
    reached = [root] if root.is_file() else []
    for file in reached:
        imports = " ".join(re.findall(r"(?m)^.*\bimport\b.*$", file.read_text(errors="replace")))
        reached += [other for other in neighbours if other not in reached and other.stem in re.findall(r"\w+", imports)]
    return reached


def _source(files: list[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _package_code(top: str) -> str:
    """A library's version. The source itself counts for this project, and for any package that is edited in place."""
    names, folders = _distributions().get(top, []), getattr(sys.modules.get(top), "__path__", [])
    edited = [
        Path(folder)
        for folder in folders
        if "ems-gym" in names or not Path(folder).is_relative_to(sysconfig.get_path("purelib"))
    ]
    if not names:
        return top
    return repr(
        [top, *sorted({version(name) for name in names}), *(_source(sorted(folder.rglob("*.py"))) for folder in edited)]
    )
