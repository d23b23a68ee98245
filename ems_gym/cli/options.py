"""Command-line options that several commands share, grouped in dataclasses."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from ems_gym.errors import notify
from ems_gym.support.records import field_values

SITE_HELP = "A site file, a TOML file with [data], an open site's name, or 'demo' (synthetic, the default)."
"""The ``--help`` text for a command's SITE argument."""
SiteArgument = Annotated[str | None, Argument(metavar="[SITE]", help=SITE_HELP, show_default=False)]
SitesArgument = Annotated[list[str] | None, Argument(metavar="[SITE]...", help=SITE_HELP, show_default=False)]
POLICY_HELP = (
    "rule, timer, mpc, pha, vppha, sdp, agent, file.py:Class or file.py:function (from an observation to an action); "
    "settings follow as in vppha:alpha=2,solver=proxqp."
)
"""The ``--help`` text for the ``--controller`` option, which lists the ways to specify a policy."""
PolicyOption = Annotated[str, Option("--controller", "-c", help=POLICY_HELP)]
Start = Annotated[
    str | None,
    Option(metavar="DATE", help="The first day. By default, after 28 days of history, or after half the data if less."),
]
Seed = Annotated[int, Option(help="The seed of all random draws.")]


@dataclass(frozen=True)
class FileOptions:
    """Command-line options that name the configuration and tariff files, and say how to read ambiguous data files."""

    config: Annotated[Path | None, Option(help="A TOML file with the battery, the grid and the tariff.")] = None
    tariff: Annotated[
        Path | None, Option(help="A TOML file with [tariff], or a record of the US Utility Rate Database as JSON.")
    ] = None
    export_rule: Annotated[
        str | None, Option(help="For a US rate record, how exports are paid: net-metering, net-billing or a price.")
    ] = None
    tz: Annotated[
        str | None, Option(help="The time zone, such as Europe/Paris, of timestamps without a UTC offset.")
    ] = None
    dates: Annotated[str | None, Option(help="day-first or month-first, where the file does not show it.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , where the file does not show it.")] = None


@dataclass(frozen=True)
class EpisodeOptions(FileOptions):
    """Command-line options for the battery, grid, step length, information and control. They override the TOML file."""

    capacity_kwh: Annotated[
        float | None, Option("--capacity-kwh", "--capacity", help="The battery's usable capacity; 13 by default.")
    ] = None
    max_charge_kw: Annotated[float | None, Option(help="The charge limit, on the battery's side; 7.2 by default.")] = (
        None
    )
    max_discharge_kw: Annotated[
        float | None, Option(help="The discharge limit, on the battery's side; 8 by default.")
    ] = None
    charge_efficiency: Annotated[float | None, Option(help="The charging efficiency; 0.9 by default.")] = None
    discharge_efficiency: Annotated[float | None, Option(help="The discharging efficiency; 0.9 by default.")] = None
    initial_kwh: Annotated[float | None, Option(help="The stored energy at the start; half full by default.")] = None
    wear_cost: Annotated[float | None, Option(help="The wear cost per kWh discharged; 0 by default.")] = None
    reserve_kwh: Annotated[float | None, Option(help="Energy that is never discharged; 0 by default.")] = None
    standby_kw: Annotated[float | None, Option(help="The battery system's constant power draw; 0 by default.")] = None
    grid_charging: Annotated[
        bool | None, Option(help="Whether the battery may charge from the grid; yes by default.")
    ] = None
    battery_export: Annotated[
        bool | None, Option(help="Whether the battery may discharge into the grid; yes by default.")
    ] = None
    import_limit_kw: Annotated[
        float | None, Option(help="The grid import limit. It reduces charging, never the load.")
    ] = None
    export_limit_kw: Annotated[
        float | None, Option(help="The grid export limit. It reduces discharging, then curtails PV.")
    ] = None
    curtail: Annotated[bool | None, Option(help="Whether to export nothing at a negative price; no by default.")] = None
    step: Annotated[
        str | None, Option(help="The step length, such as 30min. By default 10min, or the data's step if longer.")
    ] = None
    information: Annotated[
        str | None,
        Option(help="decision-hazard (the default) decides before a step's load is known; hazard-decision, after."),
    ] = None
    prices: Annotated[str | None, Option(help="How far ahead prices are known: 24h (the default) or day-ahead.")] = None
    control: Annotated[
        str | None,
        Option(help="power (the default) holds a fixed power for each step; band follows the meter within limits."),
    ] = None


@dataclass(frozen=True)
class ExecutionOptions:
    """Command-line options for the seeds to run, the processes or cluster to run on, and the output of results."""

    seed: Seed = 0
    seeds: Annotated[int, Option(help="How many seeds to run, from --seed on.")] = 1
    out: Annotated[
        Path | None,
        Option(help="A folder for the results and the report. Finished runs of built-in policies are reused."),
    ] = None
    resume: Annotated[
        bool,
        Option("--resume", help="Also reuse the runs in --out that involve your own code, which must be unchanged."),
    ] = False
    json: Annotated[bool, Option("--json", help="Print only JSON.")] = False
    jobs: Annotated[int, Option(help="How many local processes to run on.")] = 1
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None


@dataclass(frozen=True)
class ComparisonOptions(ExecutionOptions):
    """Command-line options of ``compare`` and ``tune``: seeds, processes and output, plus the episode's dates."""

    start: Start = None
    days: Annotated[int | None, Option(help="The number of days. By default, all remaining days.")] = None


def expand_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that each field of its dataclass parameters becomes a separate command-line option.

    The command still receives the dataclasses, filled with the options' values.
    """
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: inspect.signature(kind).parameters for name, kind in groups.items()}
    flat = [p for p in parameters if p.name not in groups] + [p for group in members.values() for p in group.values()]

    @functools.wraps(command)
    def flattened(**given: Any) -> None:
        """Collect the separate options into their dataclasses, and call the command."""
        filled = {name: kind(**{field: given.pop(field) for field in members[name]}) for name, kind in groups.items()}
        command(**given, **filled)

    flattened.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    flattened.__annotations__ = {p.name: p.annotation for p in flat}
    return flattened


def flags_for(values: Any, defaults: Any) -> list[str]:
    """Return the command-line flags and values that set each field of a dataclass that differs from ``defaults``."""
    words = []
    for name, value in field_values(values).items():
        if value != getattr(defaults, name):
            flag = name.replace("_", "-")
            words += (
                [f"--{flag}" if value else f"--no-{flag}"] if isinstance(value, bool) else [f"--{flag}", str(value)]
            )
    return words


class RepeatWarningCommand(TyperCommand):
    """A Typer command that warns when a single-valued option is repeated, because only the last value counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn about each single-valued option that is given more than once, then parse the arguments as usual."""
        _, _, in_order = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(in_order).items():
            if count > 1 and not option.multiple:
                notify(f"{option.opts[0]} is given {count} times; only the last counts.")
        return super().parse_args(ctx, args)
