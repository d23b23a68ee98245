"""``ems-gym decide``."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ems_gym.cli.options import PolicyOption, Seed, Setup, grouped
from ems_gym.errors import InputError, notify


@grouped
def command(
    file: Annotated[Path, Argument(metavar="FILE", help="A site file whose last rows have prices but no load or PV.")],
    *,
    energy_kwh: Annotated[float, Option(help="The stored energy.")],
    controller: PolicyOption = "sdp",
    peak_kw: Annotated[
        list[str] | None,
        Option(help="The month's peak so far, or each day's as in '3.1 4 2.5'. Once for each peak charge."),
    ] = None,
    now: Annotated[
        str | None, Option(metavar="TIME", help="'now', or a time. Readings that are not of that time are refused.")
    ] = None,
    seed: Seed = 0,
    as_json: Annotated[bool, Option("--json", help="Print only JSON, with the plan if there is one.")] = False,
    setup: Setup,
) -> None:
    """Say what a policy would do now. The inverter's own protections must stay in charge."""
    from ems_gym.cli.configuring import config_of, episode_settings
    from ems_gym.importing.readers.site_file import read_live_table
    from ems_gym.jobs.decide import decide
    from ems_gym.running.specs import load_policy
    from ems_gym.running.user_code import describe_failure

    config = config_of(setup)
    if setup.initial_kwh is not None:
        raise InputError("Give the stored energy with --energy-kwh, and leave --initial-kwh out.")
    if config.files:
        notify(f"The readings are those of {file}, and not the files that {setup.config} names.")
    frame, settings = read_live_table(file, config.hints), episode_settings(config, setup)
    peaks_kw = [_peaks(text) for text in peak_kw] if peak_kw else None
    with redirect_stdout(sys.stderr):
        policy = load_policy(controller)
        try:
            decision = decide(policy, frame, energy_kwh, seed, peaks_kw=peaks_kw, now=now, **settings)
        except InputError:
            raise
        except Exception as error:
            sys.exit(f"{controller} failed with {describe_failure(error)}")
    if as_json:
        print(json.dumps(decision.summary(), indent=1, allow_nan=False))
        return
    power_kw, asked_kw = round(decision.clipped_kw, 3), round(decision.power_kw, 3)
    what = f"{'charge' if power_kw > 0 else 'discharge'} at {abs(power_kw):g} kW" if power_kw else "idle"
    beyond = "" if asked_kw == power_kw else f" The policy asks for {asked_kw:g} kW, which is past a limit."
    print(f"From {decision.time:%Y-%m-%d %H:%M}, for {60 * decision.step_hours:g} min: {what}.{beyond}")


def _peaks(text: str) -> float | list[float]:
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        raise InputError(
            f"--peak-kw takes a number such as 4.5, or several with spaces between, not {text!r}."
        ) from None
    return values[0] if len(values) == 1 else values
