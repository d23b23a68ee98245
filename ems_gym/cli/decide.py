"""The ``ems-gym decide`` command, which makes one decision from live data."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ems_gym.cli.options import EpisodeOptions, PolicyOption, Seed, expand_option_groups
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
    now: Annotated[
        str | None,
        Option(
            metavar="TIME", help="The current time, or 'now'. Readings that are not current at that time are rejected."
        ),
    ] = None,
    seed: Seed = 0,
    as_json: Annotated[bool, Option("--json", help="Print only JSON, with the plan if there is one.")] = False,
    setup: EpisodeOptions,
) -> None:
    """Print the battery power that a policy chooses now, from a file of live readings and prices.

    The inverter's own protections must stay in charge.
    """
    from ems_gym.cli.configuring import episode_settings, load_config
    from ems_gym.importing.readers.site_file import read_site_frame
    from ems_gym.jobs.decide import decide
    from ems_gym.running.specs import load_policy
    from ems_gym.running.user_code import describe_failure

    config = load_config(setup)
    if setup.initial_kwh is not None:
        raise InputError("Give the stored energy with --energy-kwh, and leave --initial-kwh out.")
    if config.files:
        notify(f"The readings are those of {file}, and not the files that {setup.config} names.")
    frame, settings = read_site_frame(file, config.hints), episode_settings(config, setup)
    peaks_kw = [_parse_peaks(text) for text in peak_kw] if peak_kw else None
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
    power_kw, requested_kw = round(decision.clipped_kw, 3), round(decision.power_kw, 3)
    action_text = f"{'charge' if power_kw > 0 else 'discharge'} at {abs(power_kw):g} kW" if power_kw else "idle"
    limit_text = "" if requested_kw == power_kw else f" The policy asks for {requested_kw:g} kW, which is past a limit."
    print(f"From {decision.time:%Y-%m-%d %H:%M}, for {60 * decision.step_hours:g} min: {action_text}.{limit_text}")


def _parse_peaks(text: str) -> float | list[float]:
    """Parse one ``--peak-kw`` value into the month's peak in kW, or a list of daily peaks if it has several numbers."""
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        raise InputError(
            f"--peak-kw takes a number such as 4.5, or several with spaces between, not {text!r}."
        ) from None
    return values[0] if len(values) == 1 else values
