"""The ``ems-gym tune`` command, which scores a policy over the values of one setting."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from ems_gym.cli.options import ComparisonOptions, EpisodeOptions, PolicyOption, SitesArgument, expand_option_groups
from ems_gym.errors import InputError, check_choice


@expand_option_groups
def tune_command(
    sites: SitesArgument = None,
    *,
    controller: PolicyOption,
    over: Annotated[str, Option(help="A setting and its values, as in alpha=0,0.5,1,2,5,10.")],
    plot: Annotated[Path | None, Option(help="Where to save the plot; tune.png in --out, or here, by default.")] = None,
    run_options: ComparisonOptions,
    setup: EpisodeOptions,
) -> None:
    """Score one policy at several values of one setting, and plot the scores.

    Tune on different days from those whose scores you report.
    """
    from ems_gym.cli.running import print_result, run_policies
    from ems_gym.report.figures import IMAGE_FORMATS, draw_tuning

    setting, _, listed = (part.strip() for part in over.partition("="))
    values = list(dict.fromkeys(value.strip() for value in listed.split(",")))
    if not setting.isidentifier() or not all(values) or "=" in listed:
        raise InputError(f"--over takes one setting and its values, as in alpha=0,1,5, not {over!r}.")
    if re.search(rf"[:,]\s*{setting}\s*=", controller):
        raise InputError(f"{setting} stands in both -c and --over. Take it out of -c.")
    plot = plot or (run_options.out or Path()) / "tune.png"
    check_choice("image format", plot.suffix.lower(), IMAGE_FORMATS)
    has_settings = re.search(r":[^:]*=", controller)
    prefix = f"{controller}," if has_settings else f"{controller}:"
    specs = [f"{prefix}{setting}={value}" for value in values]
    result = run_policies(sites, specs, setup, run_options)
    try:
        print_result(result, run_options)
    finally:
        draw_tuning(result, setting, values, plot)
        print(f"The plot is {plot}", file=sys.stderr)
