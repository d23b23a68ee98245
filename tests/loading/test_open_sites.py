import hashlib
import io
import os
import socket
import time
import zipfile
from email.utils import formatdate
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ems_gym import Site
from ems_gym.loading.download import download
from ems_gym.loading.open_sites import OPEN_SITES, cached_site_path, open_site
from tests.helpers import ROOT, ausgrid, cli, measured, needs_data, unpacked
from tests.mirror import serving, sources


@pytest.fixture
def mirror(tmp_path):
    with serving({}, tmp_path) as files:
        yield files


@pytest.fixture
def pauses(monkeypatch):
    waited = []
    monkeypatch.setattr("ems_gym.loading.download.time", SimpleNamespace(sleep=waited.append, time=time.time))
    return waited


@needs_data
@pytest.mark.parametrize("name", [name for name in OPEN_SITES if "-" not in name])
def test_a_built_site_equals_the_reference_and_is_cached(name, mirror):
    mirror.update(sources())
    built = open_site(name)
    pd.testing.assert_frame_equal(
        built.frame.tz_convert("UTC"), measured(name).frame.tz_convert("UTC"), rtol=0, atol=1e-12
    )
    mirror.clear()
    assert cli("compare", name, "-c", "rule", "--days", 1).status == 0


@needs_data
def test_an_ausgrid_home_keeps_its_energy_through_the_clock_changes(mirror):
    content = unpacked("ausgrid-homes")["13.pt"]
    mirror["13.pt"] = content
    built = open_site("ausgrid-13").frame
    assert cli("compare", "ausgrid-13", "-c", "timer", "--days", 1).status == 0
    assert "1 of 32 are cached" in cli("data").out
    pd.testing.assert_frame_equal(built, ausgrid(13).frame)

    source = np.frombuffer(zipfile.ZipFile(io.BytesIO(content)).read("13/data/1"), "<f4").reshape(-1, 48)
    days = pd.date_range("2010-07-01", periods=len(source))
    autumn, spring = (source[days.get_loc(day)] for day in ("2011-04-03", "2011-10-02"))
    assert 0.5 * built.loc["2011-04-03", "load_kw"].to_numpy() == pytest.approx(
        np.r_[autumn[:4], autumn[4:6] / 2, autumn[4:6] / 2, autumn[6:]], abs=1e-6
    )
    assert 0.5 * built.loc["2011-10-02", "load_kw"].to_numpy() == pytest.approx(np.r_[spring[:4], spring[6:]], abs=1e-6)
    pv_kwh = np.frombuffer(zipfile.ZipFile(io.BytesIO(content)).read("13/data/2"), "<f4")
    assert 0.5 * built["pv_kw"].sum() == pytest.approx(pv_kwh.sum(dtype=float), rel=1e-4)
    prices = {"06 06:30": 0.12, "06 07:00": 0.22, "06 14:00": 0.5, "06 20:00": 0.22, "06 22:00": 0.12, "07 15:00": 0.22}
    assert {time: built.loc[f"2012-07-{time}", "buy_price"] for time in prices} == prices


@needs_data
def test_every_ausgrid_home_has_its_checksum():
    pinned = (ROOT / "ems_gym" / "loading" / "checksums.txt").read_text()
    files = unpacked("ausgrid-homes")
    assert {f"ausgrid-{name[:-3]}" for name in files} == {name for name in OPEN_SITES if name.startswith("ausgrid")}
    assert all(f"\n{name} {hashlib.sha256(content).hexdigest()}\n" in pinned for name, content in files.items())


def test_a_changed_source_is_refused_and_not_kept(mirror, tmp_path):
    mirror["B.csv"] = b"something else"
    result = cli("compare", "aargau")
    assert (result.status, "checksum" in result.err) == (2, True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_offline_it_names_the_alternative(mirror, pauses, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("EMS_GYM_DATA_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        result = cli("compare", "seattle")
    assert result.status == 2
    assert "offline" in result.err
    assert "compare demo" in result.err
    assert pauses == [1, 2]


def test_a_busy_host_is_asked_again_after_growing_pauses_or_when_it_says(mirror, pauses, tmp_path):
    in_a_minute = formatdate(time.time() + 60, usegmt=True)
    mirror["file"] = [(503, ""), (500, "soon"), (429, "30"), (429, in_a_minute), b"content"]
    url = f"{os.environ['EMS_GYM_DATA_URL']}/file"
    assert download(url, hashlib.sha256(b"content").hexdigest(), tmp_path / "file").read_bytes() == b"content"
    assert pauses == pytest.approx([1, 2, 30, 60], rel=0.2)


@pytest.mark.parametrize(
    ("answer", "words", "waits"), [((429, ""), "HTTP 429", 5), ((429, "3600"), "wait 60 min", 0), (None, "HTTP 404", 0)]
)
def test_a_host_that_keeps_refusing_is_not_called_offline(answer, words, waits, mirror, pauses):
    mirror["B.csv"] = answer
    said = cli("compare", "aargau").err
    assert (words in said, "resumes" in said, "offline" in said, len(pauses)) == (True, True, False, waits)


def test_the_list_gives_every_credit():
    listed = cli("data").out
    assert all(
        word in listed for word in (*OPEN_SITES, "Hobbs", "AEW", "CC0", "Ausgrid", "ENTSO-E", "Boyd", "Sievers", "EPRI")
    )


@needs_data
def test_a_task_is_fetched_ahead_and_no_other_file_with_it(mirror, tmp_path):
    mirror.update(sources())
    assert "15 sites are in" in cli("data", "--fetch", "fontana-v1", "--fetch", "fontana-4").out
    assert len(list((tmp_path / "sources").iterdir())) == 15 + 2
    mirror.clear()
    first, again = open_site("fontana-4"), open_site("fontana-4")
    source = pd.read_csv(tmp_path / "sources" / "Building_4.csv")
    assert (str(first.frame.index[0]), len(first.frame)) == ("2016-08-01 00:00:00-07:00", 8760)
    assert first.frame["pv_kw"].to_numpy() == pytest.approx(source["solar_generation"] * 5 / 1000, abs=1e-6)
    pd.testing.assert_frame_equal(
        again.frame, Site.read(cached_site_path("fontana-4"), "-07:00").frame, check_exact=True
    )
    for arrays in tmp_path.rglob("fontana-4-*.npz"):
        arrays.write_bytes(b"damaged")
    assert open_site("fontana-4").digest == first.digest
    assert "Did you mean 'homes-v1'" in cli("data", "--fetch", "homes").err
