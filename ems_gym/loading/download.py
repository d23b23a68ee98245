"""Downloading a file with checksum verification and retries."""

import time
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from pathlib import Path

from ems_gym.errors import InputError

_RETRY_PAUSES_SECONDS = (1, 2, 4, 8, 16)
"""Waiting time, in seconds, before each successive retry of a failed download."""
_MAX_CONNECTION_ATTEMPTS = 3
"""Number of download attempts after which to give up when the server does not respond at all."""
_MAX_RETRY_AFTER_SECONDS = 120
"""Longest wait, in seconds, that a server's Retry-After header may request before the download is abandoned."""
_TRANSIENT_STATUSES = {HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS, *range(500, 505)}
"""HTTP status codes of temporary failures, after which a download is retried: 408, 429 and 500 to 504."""


class DownloadError(Exception):
    """Error raised when a server does not deliver a file. The message is a sentence that gives the reason."""


def download(url: str, sha256: str, path: Path) -> Path:
    """Download a URL to a path unless the file is already there, verify its SHA-256 checksum, and return the path.

    Temporary failures are retried after growing pauses, or after the wait that the server requests if that is longer.
    """
    import pooch
    import requests

    pooch.get_logger().setLevel("WARNING")
    for tries, pause in enumerate([*_RETRY_PAUSES_SECONDS, None], 1):
        try:
            pooch.retrieve(url, f"sha256:{sha256}", path.name, path.parent, downloader=pooch.HTTPDownloader(timeout=30))
            break
        except requests.HTTPError as error:
            assert error.response is not None
            status, retry_after = (
                error.response.status_code,
                _parse_retry_after(error.response.headers.get("Retry-After", "")),
            )
            if retry_after > _MAX_RETRY_AFTER_SECONDS:
                raise DownloadError(
                    f"it answered HTTP {status}, and asks us to wait {retry_after / 60:.0f} min."
                ) from error
            if status not in _TRANSIENT_STATUSES or pause is None:
                raise DownloadError(f"it answered HTTP {status} for {path.name}.") from error
            time.sleep(max(pause, retry_after))
        except requests.RequestException as error:
            if tries >= _MAX_CONNECTION_ATTEMPTS or pause is None or isinstance(error, ValueError):  # an invalid URL
                raise DownloadError(f"there is no answer ({type(error).__name__}); are you offline?") from error
            time.sleep(pause)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. EMS_GYM_CACHE moves the cache.") from error
        except ValueError as error:
            raise InputError(
                f"{url} does not match its checksum, so it was not used. Try again, or use a site file."
            ) from error
    return path


def _parse_retry_after(retry_after: str) -> float:
    """Return the wait in seconds that an HTTP Retry-After header requests, as a number or a date; 0 if invalid."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except ValueError:
        return 0.0
