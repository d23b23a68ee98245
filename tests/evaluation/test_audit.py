import pytest

from ems_gym import Policy, audit
from tests.support import Steady, house


class Digs(Policy):
    """Reads one step further than the View shows."""

    def __init__(self, what):
        self.what = what

    def power(self, view):
        known = len(view.load_kw) if self.what == "load_kw" else len(view.past_buy_price) + len(view.buy_price)
        return getattr(view, self.what).base[known]


@pytest.mark.parametrize("what", ["load_kw", "buy_price", "sell_price"])
@pytest.mark.parametrize("settings", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
def test_digging_behind_the_view_is_caught(what, settings):
    result = audit(house(), Digs(what), **settings)
    assert result.verdict == "look-ahead"
    assert f"step {result.step} ({result.time:%Y-%m-%d %H:%M})" in result.message


def test_scaling_by_the_peak_of_the_whole_series_is_caught():
    assert audit(house(), lambda site: Steady(1 / site.frame["load_kw"].max())).verdict == "look-ahead"
    assert audit(house(), lambda site: Steady(1 / site.frame["load_kw"][:100].max())).passed
