"""A server on loopback that stands in for the open sites' hosts."""

import gzip
import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import pytest

from tests.helpers import DATA, needs_data, unpacked


def sources():
    """The files as their repositories hold them, by name. Without them, the test skips."""
    if not DATA.is_dir():
        pytest.skip(needs_data.kwargs["reason"])
    raw = DATA / "raw"
    packed = {"B.csv": "aew-b.csv.gz", "data_2011-2012.csv": "ausgrid-customer12.csv.gz"}
    packed |= {f"{year}_prices_raw.csv": f"entsoe-fr-{year}.csv.gz" for year in range(2021, 2025)}
    files = {name: gzip.decompress((raw / file).read_bytes()) for name, file in packed.items()}
    for name in ("tesla-seattle-2022", "trondheim", "ausgrid-homes", "fontana"):
        files |= unpacked(name)
    return files | {"net_energy_2019_2020_2021.xz": (raw / "16ww-enphase.csv.xz").read_bytes()}


@contextmanager
def serving(files, cache):
    """Offer these files, by name, in place of the real sources."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = files.get(self.path.rsplit("/", 1)[-1])
            if isinstance(content, list):  # refusals, each a status and a Retry-After, and then the file
                content = content.pop(0)
            if isinstance(content, tuple):
                self.send_response(content[0])
                self.send_header("Retry-After", content[1])
                self.end_headers()
                return
            self.send_response(404 if content is None else 200)
            self.end_headers()
            self.wfile.write(content or b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        with mock.patch.dict(os.environ, EMS_GYM_DATA_URL=address, EMS_GYM_CACHE=str(cache), no_proxy="127.0.0.1"):
            yield files
        server.shutdown()
