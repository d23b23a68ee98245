"""The ``ems-gym audit`` command, which tests a policy for look-ahead."""

from typing import Annotated

import typer

from ems_gym.cli.options import EpisodeOptions, PolicyOption, Seed, SiteArgument, Start, expand_option_groups
from ems_gym.errors import InputError

_EXIT_STATUS = {"passed": 0, "look-ahead": 1, "non-deterministic": 3, "untested": 4}
"""The exit status of ``ems-gym audit`` for each audit verdict."""


@expand_option_groups
def audit_command(
    site: SiteArgument = None,
    *,
    controller: PolicyOption,
    start: Start = None,
    days: Annotated[int | None, typer.Option(help="The number of days to run; 3 by default.")] = None,
    seed: Seed = 0,
    cuts: Annotated[int, typer.Option(help="The number of points in time after which the data is changed.")] = 24,
    setup: EpisodeOptions,
) -> None:
    """Check that a policy does not look ahead, by changing future data and comparing its earlier decisions.

    The exit status is 1 if changing the future changes an earlier decision, 3 if the policy is not deterministic, and 4
    if it holds its own data and so cannot be tested.
    """
    from ems_gym.cli.loading import load_sites
    from ems_gym.jobs.audit import audit
    from ems_gym.running.specs import load_policy
    from ems_gym.running.user_code import describe_failure

    (loaded,), settings = load_sites([site] if site else None, setup)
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
