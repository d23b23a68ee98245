"""Battery control under uncertainty. Importing this package registers the Gymnasium environment ``EMS-v0``."""

from typing import TYPE_CHECKING

import gymnasium

from ems_gym.support.lazy import lazy_exports

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ems_gym.billing.peak_charge import PeakCharge as PeakCharge
    from ems_gym.billing.tariff import Period as Period
    from ems_gym.billing.tariff import Tariff as Tariff
    from ems_gym.billing.tier import Tier as Tier
    from ems_gym.data.site import Site as Site
    from ems_gym.env.wrappers import DiscreteActions as DiscreteActions
    from ems_gym.env.wrappers import LevelActions as LevelActions
    from ems_gym.env.wrappers import ShapedReward as ShapedReward
    from ems_gym.env.wrappers import VectorDiscreteActions as VectorDiscreteActions
    from ems_gym.env.wrappers import VectorLevelActions as VectorLevelActions
    from ems_gym.env.wrappers import VectorShapedReward as VectorShapedReward
    from ems_gym.errors import InputError as InputError
    from ems_gym.errors import Notice as Notice
    from ems_gym.foresight.bound import perfect_foresight as perfect_foresight
    from ems_gym.importing.merging.combine import read_export as read_export
    from ems_gym.importing.questions import Answer as Answer
    from ems_gym.importing.questions import Question as Question
    from ems_gym.importing.questions import Questions as Questions
    from ems_gym.jobs.audit import audit as audit
    from ems_gym.jobs.bench import bench as bench
    from ems_gym.jobs.compare import compare as compare
    from ems_gym.jobs.decide import decide as decide
    from ems_gym.jobs.size import size as size
    from ems_gym.model.band import Band as Band
    from ems_gym.model.battery import Battery as Battery
    from ems_gym.model.grid import Grid as Grid
    from ems_gym.policy import Policy as Policy
    from ems_gym.results.comparison import Comparison as Comparison
    from ems_gym.results.folder import load_results as load_results
    from ems_gym.results.study import Study as Study
    from ems_gym.view.view import View as View

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Answer": "importing.questions",
        "Band": "model.band",
        "Battery": "model.battery",
        "Comparison": "results.comparison",
        "DiscreteActions": "env.wrappers",
        "Grid": "model.grid",
        "InputError": "errors",
        "LevelActions": "env.wrappers",
        "Notice": "errors",
        "PeakCharge": "billing.peak_charge",
        "Period": "billing.tariff",
        "Policy": "policy",
        "Question": "importing.questions",
        "Questions": "importing.questions",
        "ShapedReward": "env.wrappers",
        "Site": "data.site",
        "Study": "results.study",
        "Tariff": "billing.tariff",
        "Tier": "billing.tier",
        "VectorDiscreteActions": "env.wrappers",
        "VectorLevelActions": "env.wrappers",
        "VectorShapedReward": "env.wrappers",
        "View": "view.view",
        "audit": "jobs.audit",
        "bench": "jobs.bench",
        "compare": "jobs.compare",
        "decide": "jobs.decide",
        "load_results": "results.folder",
        "perfect_foresight": "foresight.bound",
        "read_export": "importing.merging.combine",
        "size": "jobs.size",
    },
)

gymnasium.register(
    "EMS-v0",
    entry_point="ems_gym.env.scalar:EMSEnv",
    vector_entry_point="ems_gym.env.vector:EMSVectorEnv",
    # Gymnasium's checker and order-enforcing wrappers would add a tenth to the time of each step. The tests run the
    # checker, and the environment itself raises an error on a step before a reset.
    disable_env_checker=True,
    order_enforce=False,
)
