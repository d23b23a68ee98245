"""``ems-gym audit``."""

from typing import Annotated

import typer

from ems_gym.cli.options import PolicyOption, Seed, Setup, SiteArgument, Start, grouped
from ems_gym.errors import InputError

_EXIT_STATUS = {"passed": 0, "look-ahead": 1, "non-deterministic": 3, "untested": 4}


@grouped
def command(
    site: SiteArgument = None,
    *,
    controller: PolicyOption,
    start: Start = None,
    days: Annotated[int | None, typer.Option(help="How many days; 3 by default.")] = None,
    seed: Seed = 0,
    cuts: Annotated[int, typer.Option(help="At how many points to change the future.")] = 24,
    setup: Setup,
) -> None:
    """Check that a policy does not look ahead.

    Exits with 1 if changing the future changes an earlier decision, with 3 if the policy does not repeat itself, and
    with 4 if it holds its own data.
    """
    from ems_gym.cli.loading import load
    from ems_gym.jobs.audit import audit
    from ems_gym.running.specs import load_policy
    from ems_gym.running.user_code import describe_failure

    (loaded,), settings = load([site] if site else None, setup)
    try:
        result = audit(
            loaded, lambda _: load_policy(controller), start=start, days=days, seed=seed, cuts=cuts, **settings
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{controller} could not be audited, as it failed with {describe_failure(error)}") from error
    print(result.message)
    raise typer.Exit(_EXIT_STATUS[result.verdict])
