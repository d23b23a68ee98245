"""The ``ems-gym compare`` command, which scores policies on the same episode."""

from typing import Annotated

from typer import Option

from ems_gym.cli.options import POLICY_HELP, ComparisonOptions, EpisodeOptions, SitesArgument, expand_option_groups

_DEFAULT_POLICIES = ["rule", "mpc", "pha", "vppha", "sdp"]
"""The policies that ``ems-gym compare`` runs when no ``-c`` option is given."""
_DEMO_START, _DEMO_DAYS = "2023-02-20", 28
"""The first date and the number of days that ``ems-gym compare`` runs on the demo site when given no arguments."""


@expand_option_groups
def compare_command(
    sites: SitesArgument = None,
    controller: Annotated[
        list[str] | None, Option("--controller", "-c", help=f"{POLICY_HELP} Repeat the option for more policies.")
    ] = None,
    *,
    run_options: ComparisonOptions,
    setup: EpisodeOptions,
) -> None:
    """Score policies on the same episode, on a scale from no battery (0) to perfect foresight (1).

    Without -c it runs rule, mpc, pha, vppha and sdp. With no arguments it runs four weeks of the synthetic site.
    """
    from dataclasses import replace

    from ems_gym.cli.running import print_result, run_policies

    if not (sites or controller or setup.config or run_options.start) and run_options.days is None:
        run_options = replace(run_options, start=_DEMO_START, days=_DEMO_DAYS)
    print_result(run_policies(sites, controller or _DEFAULT_POLICIES, setup, run_options), run_options)
