"""Downloading one checked file, patiently."""

import time
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path

from ems_gym.errors import InputError

_PAUSES_SECONDS = (1, 2, 4, 8, 16)
_TRIES_WITHOUT_AN_ANSWER = 3
_LONGEST_PAUSE_SECONDS = 120
_PASSING = {HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS, *range(500, 505)}


class DownloadError(Exception):
    """The file could not be had. The message is a sentence that says why."""


def download(url: str, sha256: str, path: Path) -> Path:
    """Fetch the file unless it is there. A fault that may pass is retried after growing pauses, or as the host asks."""
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    for tries, pause in enumerate([*_PAUSES_SECONDS, None], 1):
        try:
            pooch.retrieve(url, f"sha256:{sha256}", path.name, path.parent, downloader=pooch.HTTPDownloader(timeout=30))
            break
        except requests.HTTPError as error:
            assert error.response is not None
            status, asked = error.response.status_code, _seconds_asked(error.response.headers.get("Retry-After", ""))
            if asked > _LONGEST_PAUSE_SECONDS:
                raise DownloadError(f"it answered HTTP {status}, and asks us to wait {asked / 60:.0f} min.") from error
            if status not in _PASSING or pause is None:
                raise DownloadError(f"it answered HTTP {status} for {path.name}.") from error
            time.sleep(max(pause, asked))
        except requests.RequestException as error:
            if tries >= _TRIES_WITHOUT_AN_ANSWER or pause is None or isinstance(error, ValueError):  # a bad address
                raise DownloadError(f"there is no answer ({type(error).__name__}); are you offline?") from error
            time.sleep(pause)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. EMS_GYM_CACHE moves the cache.") from error
        except ValueError as error:
            raise InputError(
                f"{url} does not match its checksum, so it was not used. Try again, or use a site file."
            ) from error
    return path


def _seconds_asked(retry_after: str) -> float:
    """The header holds a number of seconds, or a date."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except ValueError:
        return 0.0
