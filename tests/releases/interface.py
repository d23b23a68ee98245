"""The public interface as plain values, so that one release's can be held against another's."""

import inspect
import warnings
from dataclasses import fields, is_dataclass

import gymnasium as gym
import numpy as np
import typer

import controllers
import ems_gym
from controllers.rl.vec_env import SB3VecEnv
from ems_gym.cli import app
from ems_gym.results.benchmark import Benchmark

NEVER_BUILT = {f"ems_gym.{name}" for name in ("View", "Comparison", "Study", "InputError", "Notice")}


def parameters(function):
    """Each argument's name, kind and default, in order. A catch-all for keywords names nothing, and is left out."""
    return [
        [name, given.kind.name, None if given.default is given.empty else repr(given.default)]
        for name, given in inspect.signature(function).parameters.items()
        if given.kind is not given.VAR_KEYWORD
    ]


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def members(thing):
    """The public attributes of a class or an object. Methods of ours come with their arguments."""
    kind = thing if inspect.isclass(thing) else type(thing)
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("ems_gym", "controllers"))]
    names = {name for base in ours for name in vars(base)} | set(() if thing is kind else vars(thing))
    names |= {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    return {
        name: parameters(getattr(kind, name)) if _is_method(getattr(kind, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def exports():
    found = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (ems_gym, controllers)
        for name in package.__all__
    }
    return found | {"controllers.rl.vec_env.SB3VecEnv": SB3VecEnv}


def returned_objects():
    """What users are handed, and never build themselves."""
    env = gym.make("EMS-v0", days=1).unwrapped
    policies = {"rule": controllers.Rule(), "twin": controllers.Rule()}
    study = ems_gym.compare([ems_gym.Site.demo()], policies, days=1)
    (comparison,) = study.comparisons.values()
    problem = controllers.ControlProblem(
        initial_state=[1.0], A=[[1]], B=[[1]], observations=np.zeros((1, 2)), cost=controllers.Quadratic(np.eye(2))
    )
    live = ems_gym.Site.demo().frame[:"2023-01-09"]
    live.loc["2023-01-09 18:00":, ["load_kw", "pv_kw"]] = None
    with warnings.catch_warnings(action="ignore", category=ems_gym.Notice):
        sizing = ems_gym.size(ems_gym.Site(live[:"2023-01-03"]), [5], 100, step="1h")
    return {
        "sizing": sizing,
        "decision": ems_gym.decide(controllers.MPC(), live, 4.0, now="2023-01-09 18:01"),
        "environment": env,
        "vector environment": gym.make_vec("EMS-v0", 2, days=1),
        "view": env.view,
        "site": ems_gym.Site.demo(),
        "comparison": comparison,
        "comparison's settings": comparison.settings,
        "study": study,
        "foresight": ems_gym.perfect_foresight(days=1),
        "audit": ems_gym.audit(None, controllers.Rule(), days=1, cuts=1),
        "solution": controllers.solve(problem),
        **{name: getattr(controllers, name)() for name in ("MPC", "PHA", "VPPHA", "SDP")},
    }


def keys(objects):
    """The keys of dictionaries and the columns of tables."""
    env, comparison, study = objects["environment"], objects["comparison"], objects["study"]
    env.reset(seed=0)
    summary = comparison.summary()
    found = {
        "info": env.step(np.zeros(1, np.float32))[4],
        "table": comparison.table,
        "differences": comparison.differences,
        "trace": comparison.trace("rule"),
        "plan": comparison.trace(),
        "summary": summary,
        "summary's controllers": summary["controllers"]["rule"],
        "summary's differences": summary["differences"][0],
        "summary's settings": summary["settings"],
        "study's table": study.table,
        "study's summary": study.summary(),
        "study's ranking": study.summary()["ranking"]["rule"],
        "sizing's table": objects["sizing"].table,
        "sizing without a battery": objects["sizing"].without_battery,
        "sizing's summary": objects["sizing"].summary(),
        "decision's summary": objects["decision"].summary(),
        "decision's plan": objects["decision"].plan,
    }
    return {name: list(holder) for name, holder in found.items()}


def flags():
    return {
        name: sorted(flag for option in command.params for flag in [*option.opts, *option.secondary_opts])
        for name, command in typer.main.get_command(app).commands.items()
    }


def interface():
    objects, exported = returned_objects(), exports()
    built_by_users = {name: thing for name, thing in exported.items() if callable(thing) and name not in NEVER_BUILT}
    built_by_users |= {name: type(objects[name]) for name in ("environment", "vector environment")}
    classes = {name: thing for name, thing in exported.items() if inspect.isclass(thing)}
    return {
        "names": sorted(exported),
        "arguments": {name: parameters(thing) for name, thing in built_by_users.items()},
        "members": {name: members(thing) for name, thing in (classes | objects | {"benchmark": Benchmark}).items()},
        "keys": keys(objects),
        "flags": flags(),
    }
