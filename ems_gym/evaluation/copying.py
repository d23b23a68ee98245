"""Copies of a policy, for a run here or on a worker that shares no disk. The caller's own is never changed."""

import copy
import pickle
import sys
from contextlib import nullcontext, suppress
from functools import cache
from importlib.metadata import packages_distributions
from typing import NamedTuple

import cloudpickle

from ems_gym.evaluation.survey import Survey
from ems_gym.policy import Policy
from ems_gym.user_code import folder_of, imports_from, imports_of


def copy_of(policy: Policy) -> Policy:
    """A deep copy. An attribute that cannot be copied, such as a lock or an open file, is shared."""
    with imports_of(policy):
        with suppress(Exception):
            return copy.deepcopy(policy)
        own = copy.copy(policy)
        for name, value in vars(policy).items():
            with suppress(Exception):
                vars(own)[name] = copy.deepcopy(value)
        return own


class Packed(NamedTuple):
    """A policy as a pickle that carries the user's own code with it."""

    pickled: bytes
    folder: str | None

    def unpack(self) -> Policy:
        with imports_from(self.folder) if self.folder else nullcontext():
            return pickle.loads(self.pickled)


def pack(policy: Policy) -> Packed:
    with imports_of(policy):
        names = set(Survey(policy).modules) - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
        loose = [sys.modules[name] for name in names if name in sys.modules and not _is_installed(name)]
        for module in loose:
            cloudpickle.register_pickle_by_value(module)
        try:
            return Packed(cloudpickle.dumps(policy), folder_of(policy))
        finally:
            for module in loose:
                cloudpickle.unregister_pickle_by_value(module)


def _is_installed(module: str) -> bool:
    """A package that is installed for editing is the user's code, but a worker has it too."""
    return module.partition(".")[0] in _installed_packages()


@cache
def _installed_packages() -> set[str]:
    return set(packages_distributions())
