"""The published baselines, and their names in the docs."""

from ems_gym.suite.tasks import TASKS

_BOTH_KEYWORDS = "terminal_value=true,true_bill=true"
"""The settings that improve a planner on the paper's formulation. The docs mark such a planner with a plus sign."""
VPPHA_PLUS, PHA_PLUS = (f"{name}:replan_hours=0.5,{_BOTH_KEYWORDS}" for name in ("vppha", "pha"))
MPC_PLUS, MEAN_MPC_PLUS = f"mpc:{_BOTH_KEYWORDS}", f"mpc:forecast=mean,{_BOTH_KEYWORDS}"
EVERY_STEP = (VPPHA_PLUS, PHA_PLUS)
"""The baselines that hedge every half hour. They take so long that they are run only on the test split."""
POLICIES = {
    "sdp": "SDP",
    f"vppha:feedback=true,replan_hours=3,{_BOTH_KEYWORDS}": "VPPHA+ with feedback",
    VPPHA_PLUS: "VPPHA+",
    PHA_PLUS: "PHA+",
    MEAN_MPC_PLUS: "MPC+ on the mean forecast",
    MPC_PLUS: "MPC+",
    "vppha:feedback=true": "VPPHA with feedback",
    "vppha": "VPPHA",
    "pha": "PHA",
    "mpc:forecast=mean": "MPC on the mean forecast",
    "mpc": "MPC",
    "timer": "the timer",
    "rule": "the rule",
}
"""The spec of each baseline that needs no training, and its name in the docs."""
LEARNED = {"gradient": "the gradient learner", "ppo": "PPO"}
"""The learned baselines and their names in the docs. ``benchmarks/agents.py`` stores their results."""
WITH_UNSEEN_SITES = [name for name, task in TASKS.items() if not task.is_in_sample]
"""The tasks whose test sites were not used to choose any default."""
