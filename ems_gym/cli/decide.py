"""The ``ems-gym decide`` command, which makes one decision from live data."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ems_gym.cli.options import EpisodeOptions, PolicyOption, expand_option_groups
from ems_gym.errors import InputError, notify


@expand_option_groups
def decide_command(
    file: Annotated[Path, Argument(metavar="FILE", help="A site file whose last rows have prices but no load or PV.")],
    *,
    energy_kwh: Annotated[float, Option(help="The energy stored in the battery now, in kWh.")],
    controller: PolicyOption = "sdp",
    peak_kw: Annotated[
        list[str] | None,
        Option(help="The month's peak so far, or each day's peak as in '3.1 4 2.5'. Give it once per peak charge."),
    ] = None,
    total: Annotated[
        list[str] | None,
        Option(help="A running total of the bill, as in import_kwh=310 or 'net_kwh=-20 75'. Give it once per total."),
    ] = None,
    now: Annotated[
        str | None,
        Option(metavar="TIME", help="The current time, or 'now'. Readings that are stale at that time are not used."),
    ] = None,
    seed: Annotated[str, Option(help="The seed of all random draws, or 'time' for another seed at each step.")] = "0",
    as_json: Annotated[bool, Option("--json", help="Print only JSON, with the plan if there is one.")] = False,
    setup: EpisodeOptions,
) -> None:
    """Print the band or the power that a policy chooses now, from a file of live readings and prices.

    To control a battery, give --control band. The inverter's own protections must stay in charge.
    """
    from ems_gym.cli.configuring import episode_settings, load_config
    from ems_gym.jobs.decide import decide
    from ems_gym.live.log_file import read_log_file
    from ems_gym.running.specs import load_policy
    from ems_gym.running.user_code import describe_failure

    config = load_config(setup)
    if setup.initial_kwh is not None:
        raise InputError("Give the stored energy with --energy-kwh, and leave --initial-kwh out.")
    if config.files:
        notify(f"The readings are those of {file}, and not the files that {setup.config} names.")
    frame, settings = read_log_file(file, config.hints), episode_settings(config, setup)
    peaks_kw = [_parse_numbers("--peak-kw", text) for text in peak_kw] if peak_kw else None
    pairs = [text.partition("=") for text in total or []]
    totals = {name.strip(): _parse_numbers(f"--total {name}=", values) for name, _, values in pairs}
    if len(totals) < len(pairs):
        raise InputError("A total is given twice. Give each --total once.")
    with redirect_stdout(sys.stderr):
        policy = load_policy(controller)
        try:
            decision = decide(
                policy, frame, energy_kwh, _parse_seed(seed), peaks_kw=peaks_kw, totals=totals, now=now, **settings
            )
        except InputError:
            raise
        except Exception as error:
            sys.exit(f"{controller} failed with {describe_failure(error)}")
    if as_json:
        print(json.dumps(decision.summary(), indent=1, allow_nan=False))
        return
    action = _describe_band(decision.summary()) if decision.band else _describe_power(decision.summary())
    print(f"From {decision.time:%Y-%m-%d %H:%M}, for {60 * decision.step_hours:g} min: {action}")


def _describe_band(summary: dict[str, Any]) -> str:
    """Describe a live decision's mode and band, and say if it is a fallback."""
    band = summary["band"]
    cap = "" if band["import_cap_kw"] is None else f", and import at most {round(band['import_cap_kw'], 3):g} kW"
    limits = f"Keep the battery's power from {round(band['min_kw'], 3):g} to {round(band['max_kw'], 3):g} kW{cap}."
    return f"{summary['mode']}. {'This is a fallback: ' + summary['fallback'] if summary['fallback'] else limits}"


def _describe_power(summary: dict[str, Any]) -> str:
    """Describe a live decision's fixed power, and say why it differs from the policy's request if it does."""
    power_kw, requested_kw = round(summary["clipped_kw"], 3), round(summary["power_kw"], 3)
    action = f"{'charge' if power_kw > 0 else 'discharge'} at {abs(power_kw):g} kW" if power_kw else "idle"
    if summary["fallback"]:
        return f"{action}. This is a fallback: {summary['fallback']}"
    limit = "" if requested_kw == power_kw else f" The policy asks for {requested_kw:g} kW, which is past a limit."
    return f"{action}.{limit}"


def _parse_seed(text: str) -> Any:
    """Parse ``--seed`` into a whole number. Other text, such as "time", is left for `decide` to check."""
    try:
        return int(text)
    except ValueError:
        return text


def _parse_numbers(flag: str, text: str) -> float | list[float]:
    """Parse a flag's value into one number, or into a list if it has several."""
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        raise InputError(f"{flag} takes a number such as 4.5, or several with spaces between, not {text!r}.") from None
    return values[0] if len(values) == 1 else values
