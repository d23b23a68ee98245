import csv
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from controllers import Rule
from ems_gym import PeakCharge, Policy, Site, Tariff, compare, size
from tests.helpers import Steady, flat_site, house

NASTY = "<script>window.ran=1</script><b>x"
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)


class Restless(Policy):
    """Random powers, which no compression can shrink."""

    def reset(self, view, seed=None):
        self.rng = np.random.default_rng(seed)

    def power(self, view):
        return self.rng.uniform(-7, 7)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    policies = {"<b>rule</b>": Rule(), "=1+1": Steady(-0.1), NASTY: Steady(np.nan)}
    compare([Site(house("10min").frame, NASTY), Site(house().frame, "=1+1")], policies, start="2023-03-24", out=out)
    return out


@pytest.fixture
def page():
    """A phone's screen. Any console error, or any request but for a page itself, fails the test."""
    if BROWSER is None:
        pytest.skip("no Chromium is installed")
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        page = browser.new_page(viewport={"width": 375, "height": 700}, timezone_id="Asia/Tokyo")
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith("file:") or faults.append(request.url))
        yield page
        browser.close()
    assert faults == []


def test_the_page_works_on_a_phone_and_names_stay_text(folder, page):
    page.goto((folder / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    page.get_by_role("link", name=NASTY).click()
    page.wait_for_selector("#steps .scatterlayer path")
    assert page.inner_text("h1").endswith("controlled by <b>rule</b>.")
    assert page.evaluate("[window.ran, document.querySelector('b')]") == [None, None]
    assert "<b>rule</b>" in page.locator("#cumulative .legendtext").all_text_contents()
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.locator(".main-svg").count() >= 4


def test_the_step_view_shows_the_trace_and_zooms(folder, page):
    page.goto((folder / "sites" / "1.html").as_uri())
    page.wait_for_selector("#steps .scatterlayer path")
    load = page.evaluate("document.getElementById('steps').data[1]")
    assert load["x"][0] == "2023-03-24T00:00:00"
    np.testing.assert_allclose(load["y"][:50], house("10min").frame["load_kw"]["2023-03-24":][:50], atol=1e-3)
    page.select_option("#policy", "=1+1")
    page.wait_for_function("document.getElementById('steps').data[5].name === '=1+1'")
    page.click("#all")
    page.wait_for_function("document.getElementById('steps').data[1].x.at(-1) > '2023-04-09'")
    area = page.locator("#steps .nsewdrag").first
    area.drag_to(area, source_position={"x": 100, "y": 40}, target_position={"x": 160, "y": 40}, force=True)
    page.wait_for_function("document.getElementById('steps').data[1].x.at(-1) < '2023-04-07'")


def test_the_page_splits_the_bill_and_shows_each_months_peak_and_the_meter(tmp_path, page):
    tariff = Tariff(0.2, 0.07, monthly_charge=31, currency=NASTY, peaks=[PeakCharge(31, hours="06:00-22:00")])
    site = flat_site([1, 3, 2, 2], days=3, step="6h", start="2023-12-31")
    compare(site, {"draining": Steady(-0.06)}, start="2023-12-31", tariff=tariff, out=tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("#steps .scatterlayer path")
    rows = [row.split("\t") for row in page.locator("tr").all_inner_texts()]
    assert ["no battery", "28.80", "9.00", "3.00", "40.80"] in rows
    assert [row[:3] for row in rows if row[0].startswith("2024-01")] == [
        ["2024-01 (part)", "3.00 kW (6.00)", "2.95 kW (5.89)"]
    ]
    assert page.evaluate("document.getElementById('monthly').data[0].x[1]") == "2024-01<br>(part: 2 of 31 days)"
    for words in ("run ems-gym size", "360 min old", "It holds 13 kWh", "highest power bought within 06:00-22:00"):
        assert words in page.inner_text("body")
    lines = page.evaluate("document.getElementById('steps').data")
    assert (lines[3]["name"], lines[3]["y"][0]) == ("sell price", pytest.approx(0.07))
    assert (lines[5]["name"], lines[5]["y"][:2]) == ("draining", pytest.approx([0.946, 2.946], abs=0.002))
    assert page.evaluate("[window.ran, document.documentElement.scrollWidth <= 375]") == [None, True]


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
def test_the_page_of_sizes_answers_first_and_explains_its_terms_at_any_width(tmp_path, page):
    site = Site(flat_site(pv=[0, 0, 3, 0], days=4, step="6h").frame, NASTY)
    size(
        site,
        [4, 8, 16],
        900,
        90,
        tariff={NASTY: Tariff(0.3, 0.05, currency="EUR"), "b": Tariff(0.4, 0.0)},
        out=tmp_path,
    )
    page.goto((tmp_path / "report.html").as_uri())
    text = page.inner_text("body")
    assert text.startswith(page.inner_text("h1"))
    assert text.index("EUR a year") < text.index("Saving against size") < text.index("Assumptions")
    explained = {term.lower() for term in page.locator("dt").all_inner_texts()}
    plain = {"battery", "saves a year", "cost", "bill a year"}
    headings = set(page.locator("table:has(th:text-is('bill a year')) th").all_inner_texts())
    assert plain < headings
    assert headings - plain <= explained
    assert [word for word in ("sdp", "npv", "hazard", " pv") if word in text.lower()] == []
    for width in (375, 1200):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("[window.ran, document.documentElement.scrollWidth]") == [None, width]
        dots = [dot.bounding_box() for dot in page.locator("#saving circle").all()]
        assert len(dots) == 6
        assert 0 < dots[0]["x"] < dots[1]["x"] < dots[2]["x"] < width
        assert dots[0]["y"] > dots[1]["y"] > dots[4]["y"]


def test_a_formula_stays_text_in_the_csv(folder):
    with (folder / "summary.csv").open() as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert "'=1+1" in cells
    assert "=1+1" not in cells


def test_two_years_of_five_policies_fit_in_10_mb(tmp_path):
    noise = np.random.default_rng(0).random((3, 730 * 144))
    compare(flat_site(*noise, days=730), {str(at): Restless() for at in range(5)}, days=730, out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10_000_000
