"""``ems-gym compare``."""

from typing import Annotated

from typer import Option

from ems_gym.cli.options import POLICY_HELP, Running, Setup, SitesArgument, grouped

_DEFAULT_POLICIES = ["rule", "mpc", "pha", "vppha", "sdp"]
_DEMO_START, _DEMO_DAYS = "2023-02-20", 28


@grouped
def command(
    sites: SitesArgument = None,
    controller: Annotated[
        list[str] | None, Option("--controller", "-c", help=f"{POLICY_HELP} Repeat it for more.")
    ] = None,
    *,
    running: Running,
    setup: Setup,
) -> None:
    """Score policies on the same episode, between no battery and perfect foresight.

    Without -c it runs rule, mpc, pha, vppha and sdp. With no arguments it runs four weeks of the synthetic site.
    """
    from dataclasses import replace

    from ems_gym.cli.running import finish, run_policies

    if not (sites or controller or setup.config or running.start) and running.days is None:
        running = replace(running, start=_DEMO_START, days=_DEMO_DAYS)
    finish(run_policies(sites, controller or _DEFAULT_POLICIES, setup, running), running)
