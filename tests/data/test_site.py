import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from ems_gym import InputError, Notice, Site, perfect_foresight
from ems_gym.importing.parsing import sheets
from tests.helpers import flat_site, house

SITE = Site(house(first="2023-10-28", last="2023-10-30").frame)  # the clock is put back on the 29th


def text(spelling=None, sep=",", decimal="."):
    frame = SITE.frame
    stamps = [time.isoformat() for time in frame.index] if spelling is None else frame.index.strftime(spelling)
    return frame.set_axis(pd.Index(stamps, name="time")).to_csv(sep=sep, decimal=decimal)


def reversed_rows(content):
    header, *rows = content.splitlines()
    return "\n".join([header, *rows[::-1]])


SAVED = {
    "plain": text().encode(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 with tabs": text(sep="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "windows code page and a title": ("Relevés – maison;;;;\r\n\r\n" + text(sep=";", decimal=",")).encode("cp1252"),
    "quoted decimal commas": text(decimal=",").encode(),
    "excel's separator line": ("sep=;\n" + text(sep=";")).encode(),
    "blank rows": text().replace("\n", "\n\n,,,,\n").encode(),
    "old mac line ends": text().replace("\n", "\r").encode(),
    "capitals and spaces": text().upper().replace(",", " , ").encode(),
    "a total": (text() + "Total,1,2,,\n73 rows exported\n").encode(),
    "a row of units": text().replace("\n", "\n,-,-,$,$\n", 1).encode(),
    "gzip without the name": gzip.compress(text().encode()),
    "day first": text("%d.%m.%Y %H:%M").encode(),
    "month first, twelve hours": text("%m/%d/%y %I:%M %p").encode(),
    "month names": text("%a %d %b %Y %H:%M:%S").replace("Oct", "Okt.").encode(),
    "french": text("%d octobre %Y %Hh%M").encode(),
    "compact": text("%Y%m%dT%H%M%S%z").encode(),
    "zone names": text("%Y/%m/%d %H:%M %Z").encode(),
    "newest first": reversed_rows(text("%Y-%m-%d %H:%M")).encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(how, tmp_path):
    (tmp_path / "site.csv").write_bytes(SAVED[how])
    pd.testing.assert_frame_equal(Site.read(tmp_path / "site.csv", tz="Europe/Paris").frame, SITE.frame)


def test_a_workbook_and_an_archive_read_the_same(tmp_path):
    SITE.frame.tz_localize(None).to_excel(tmp_path / "site.xlsx")
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        archive.writestr("data/site.csv", text())
    for name in ("site.xlsx", "site.zip"):
        assert Site.read(tmp_path / name, tz="Europe/Paris").digest == SITE.digest


@pytest.mark.parametrize("name", ["site.csv", "site.csv.gz", "site.csv.xz"])
def test_a_written_site_reads_back_exactly_and_finds_its_zone(name, tmp_path):
    site = flat_site(load=[0.1 + 0.2, 1e-7], start="2024-03-09", days=3, tz="America/Chicago")
    site.write(tmp_path / name)
    assert Site.read(tmp_path / name).digest == site.digest
    assert [path.name for path in tmp_path.iterdir()] == [name]


def with_line(number, change):
    lines = text().splitlines()
    lines[number : number + 1] = change(lines[number])
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("pv_kw", "sun"), "no column pv_kw"),
        (with_line(5, lambda line: []), "gap.*between 2023-10-28 03:00"),
        (with_line(5, lambda line: [line, line]), "appears twice"),
        (with_line(5, lambda line: [line.rsplit(",", 1)[0] + ",NaN"]), "sell_price is empty, NaN.*04:00"),
        (with_line(5, lambda line: [line + "x"]), "'0.0x' is not a number"),
        (with_line(5, lambda line: [line.replace(".", ",")]), "line 6: more values than headings"),
        (with_line(5, lambda line: [line.replace("-10-", "-13-")]), "cannot read the time"),
        (with_line(5, lambda line: [line.replace("2023", "2203")]), "stray date"),
        (text("%Y-%m-%d %H:%M"), "--tz"),
        ("", "found no rows"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_faulty_file_gets_one_line_that_names_the_cause(content, message, tmp_path):
    (tmp_path / "site.csv").write_text(content)
    with pytest.raises(InputError, match=message) as caught:
        Site.read(tmp_path / "site.csv")
    assert "\n" not in str(caught.value)


def test_day_first_or_month_first_is_never_guessed_silently(tmp_path):
    def write(days):
        flat_site(start="2024-02-01", days=days).frame.to_csv(tmp_path / "site.csv", date_format="%d/%m/%Y %H:%M")
        return tmp_path / "site.csv"

    with pytest.raises(InputError, match="--dates"):
        Site.read(write(1), "UTC")
    assert Site.read(write(1), "UTC", dates="month-first").frame.index[0].month == 1
    with pytest.warns(Notice, match="day-first"):
        assert Site.read(write(3), "UTC").frame.index[0].month == 2


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_BYTES", 2_000_000)
    (tmp_path / "site.csv.gz").write_bytes(gzip.compress(text().encode() * 1000))
    with pytest.raises(InputError, match="2 MB after decompression"):
        Site.read(tmp_path / "site.csv.gz")


def test_a_frame_needs_a_zone_and_a_site_never_changes():
    frame = SITE.frame
    with pytest.raises(InputError, match="zone-aware"):
        Site(frame.tz_localize(None))
    site = Site(frame)
    frame.iloc[0, 0] = -99
    assert site.digest == SITE.digest


def test_the_demo_site_is_seeded_and_looks_like_a_building():
    site = Site.demo()
    frame = site.frame
    assert "synthetic" in site.name
    assert site.digest == Site.demo().digest != Site.demo(1).digest
    assert len(frame) == 365 * 144
    sun = frame["pv_kw"].resample("D").sum()
    assert (sun / sun.rolling(45, center=True, min_periods=1).mean()).autocorr() > 0.25
    assert sun["2023-06"].mean() > 3 * sun["2023-12"].mean()
    noon = frame["load_kw"].at_time("12:00")
    assert noon[noon.index.day_of_week >= 5].mean() > 1.5 * noon[noon.index.day_of_week < 5].mean()
    prices = frame["buy_price"].groupby(frame.index.hour).mean()
    assert min(prices[8], prices[19]) > max(prices[3], prices[13])
    assert 0 < np.mean(frame["buy_price"] < 0) < 0.05
    assert perfect_foresight(site).trace.index[0].isoformat() == "2023-01-29T00:00:00+01:00"


@pytest.mark.parametrize("tz", [None, "Europe/Paris"])
def test_prices_joined_to_a_read_site_keep_its_clock(tz, tmp_path):
    SITE.write(tmp_path / "site.csv")
    frame = Site.read(tmp_path / "site.csv", tz).frame
    prices = pd.Series(0.3, pd.date_range("2023-10-01", "2023-11-01", freq="h", tz="Europe/Paris"), name="buy_price")
    assert str(Site(frame.drop(columns="buy_price").join(prices)).frame.index.tz) == "Europe/Paris"


def test_columns_that_a_site_has_no_use_for_are_named(tmp_path):
    frame = SITE.frame.assign(ev_kw=1.0)
    frame.to_csv(tmp_path / "site.csv")
    for build in (lambda: Site(frame), lambda: Site.read(tmp_path / "site.csv")):
        with pytest.warns(Notice, match="'ev_kw'"):
            assert build().digest == SITE.digest
