"""Battery control under uncertainty. Importing this package registers the environment ``EMS-v0``."""

from typing import TYPE_CHECKING

import gymnasium

from ems_gym.lazy import lazy_exports

__version__ = "0.2.0"

if TYPE_CHECKING:
    from ems_gym.benching import bench as bench
    from ems_gym.comparing import compare as compare
    from ems_gym.data.peak_charge import PeakCharge as PeakCharge
    from ems_gym.data.site import Site as Site
    from ems_gym.data.tariff import Period as Period
    from ems_gym.data.tariff import Tariff as Tariff
    from ems_gym.deciding import decide as decide
    from ems_gym.env.view import View as View
    from ems_gym.env.wrappers import DiscreteActions as DiscreteActions
    from ems_gym.env.wrappers import LevelActions as LevelActions
    from ems_gym.env.wrappers import ShapedReward as ShapedReward
    from ems_gym.env.wrappers import VectorDiscreteActions as VectorDiscreteActions
    from ems_gym.env.wrappers import VectorLevelActions as VectorLevelActions
    from ems_gym.env.wrappers import VectorShapedReward as VectorShapedReward
    from ems_gym.errors import InputError as InputError
    from ems_gym.errors import Notice as Notice
    from ems_gym.evaluation.auditing import audit as audit
    from ems_gym.evaluation.bound import perfect_foresight as perfect_foresight
    from ems_gym.evaluation.comparison import Comparison as Comparison
    from ems_gym.evaluation.folder import load_results as load_results
    from ems_gym.evaluation.study import Study as Study
    from ems_gym.importing.merging import read_export as read_export
    from ems_gym.model.battery import Battery as Battery
    from ems_gym.model.grid import Grid as Grid
    from ems_gym.policy import Policy as Policy
    from ems_gym.sizing import size as size

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Battery": "model.battery",
        "Comparison": "evaluation.comparison",
        "DiscreteActions": "env.wrappers",
        "Grid": "model.grid",
        "InputError": "errors",
        "LevelActions": "env.wrappers",
        "Notice": "errors",
        "PeakCharge": "data.peak_charge",
        "Period": "data.tariff",
        "Policy": "policy",
        "ShapedReward": "env.wrappers",
        "Site": "data.site",
        "Study": "evaluation.study",
        "Tariff": "data.tariff",
        "VectorDiscreteActions": "env.wrappers",
        "VectorLevelActions": "env.wrappers",
        "VectorShapedReward": "env.wrappers",
        "View": "env.view",
        "audit": "evaluation.auditing",
        "bench": "benching",
        "compare": "comparing",
        "decide": "deciding",
        "load_results": "evaluation.folder",
        "perfect_foresight": "evaluation.bound",
        "read_export": "importing.merging",
        "size": "sizing",
    },
)

gymnasium.register(
    "EMS-v0",
    entry_point="ems_gym.env.scalar:EMSEnv",
    vector_entry_point="ems_gym.env.vector:EMSVectorEnv",
    # Their wrappers would cost a tenth of each step. The tests run the checks, and a step before a reset raises.
    disable_env_checker=True,
    order_enforce=False,
)
