"""Options that several commands share, as groups."""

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
SiteArgument = Annotated[str | None, Argument(metavar="[SITE]", help=SITE_HELP, show_default=False)]
SitesArgument = Annotated[list[str] | None, Argument(metavar="[SITE]...", help=SITE_HELP, show_default=False)]
POLICY_HELP = (
    "rule, timer, mpc, pha, vppha, sdp, agent, file.py:Class or file.py:function; "
    "settings follow as in vppha:alpha=2,solver=proxqp."
)
PolicyOption = Annotated[str, Option("--controller", "-c", help=POLICY_HELP)]
Start = Annotated[
    str | None,
    Option(metavar="DATE", help="The first day. By default, the one after 28 of history, or after half the data."),
]
Seed = Annotated[int, Option(help="The seed of all random draws.")]


@dataclass(frozen=True)
class Reading:
    """How to read files that leave something open."""

    config: Annotated[Path | None, Option(help="A TOML file with the battery, the grid and the tariff.")] = None
    tariff: Annotated[
        Path | None, Option(help="A TOML file with [tariff], or a record of the US Utility Rate Database as JSON.")
    ] = None
    tz: Annotated[str | None, Option(help="The time zone, such as Europe/Paris, of stamps without offsets.")] = None
    dates: Annotated[str | None, Option(help="day-first or month-first, where the file does not show it.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , where the file does not show it.")] = None


@dataclass(frozen=True)
class Setup(Reading):
    """The episode settings other than its dates. Flags overrule the TOML file."""

    capacity_kwh: Annotated[
        float | None, Option("--capacity-kwh", "--capacity", help="Usable capacity; 13 by default.")
    ] = None
    max_charge_kw: Annotated[float | None, Option(help="On the battery's side; 7.2 by default.")] = None
    max_discharge_kw: Annotated[float | None, Option(help="On the battery's side; 8 by default.")] = None
    charge_efficiency: Annotated[float | None, Option(help="0.9 by default.")] = None
    discharge_efficiency: Annotated[float | None, Option(help="0.9 by default.")] = None
    initial_kwh: Annotated[float | None, Option(help="Half full by default.")] = None
    wear_cost: Annotated[float | None, Option(help="The cost of each kWh taken out; 0 by default.")] = None
    reserve_kwh: Annotated[float | None, Option(help="Energy that is never discharged; 0 by default.")] = None
    standby_kw: Annotated[float | None, Option(help="What the battery's system always draws; 0 by default.")] = None
    grid_charging: Annotated[bool | None, Option(help="Whether it may charge from the grid, as by default.")] = None
    battery_export: Annotated[bool | None, Option(help="Whether it may discharge into the grid, as by default.")] = None
    import_limit_kw: Annotated[float | None, Option(help="Cuts charging, never the load.")] = None
    export_limit_kw: Annotated[float | None, Option(help="Cuts discharging, then curtails PV.")] = None
    curtail: Annotated[bool | None, Option(help="Whether to export nothing at a negative price; no by default.")] = None
    step: Annotated[str | None, Option(help="Such as 30min. By default 10min, or the data's own if longer.")] = None
    information: Annotated[str | None, Option(help="decision-hazard (the default) or hazard-decision.")] = None
    prices: Annotated[str | None, Option(help="24h (the default) or day-ahead.")] = None


@dataclass(frozen=True)
class Working:
    """On which seeds and where to run, and where to put the results."""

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
class Running(Working):
    """The same, with the days."""

    start: Start = None
    days: Annotated[int | None, Option(help="How many days. By default, all that are left.")] = None


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of a dataclass parameter as an option, and hand the command the filled dataclass."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: inspect.signature(kind).parameters for name, kind in groups.items()}
    flat = [p for p in parameters if p.name not in groups] + [p for own in members.values() for p in own.values()]

    @functools.wraps(command)
    def flattened(**given: Any) -> None:
        filled = {name: kind(**{field: given.pop(field) for field in members[name]}) for name, kind in groups.items()}
        command(**given, **filled)

    flattened.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    flattened.__annotations__ = {p.name: p.annotation for p in flat}
    return flattened


def flags_for(values: Any, defaults: Any) -> list[str]:
    """The flags that set those fields of a dataclass that differ from the defaults."""
    words = []
    for name, value in field_values(values).items():
        if value != getattr(defaults, name):
            flag = name.replace("_", "-")
            words += (
                [f"--{flag}" if value else f"--no-{flag}"] if isinstance(value, bool) else [f"--{flag}", str(value)]
            )
    return words


class Command(TyperCommand):
    """Warns of an option that is given twice, of which only the last counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, in_order = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(in_order).items():
            if count > 1 and not option.multiple:
                notify(f"{option.opts[0]} is given {count} times; only the last counts.")
        return super().parse_args(ctx, args)
