"""A tariff feed's pages, over HTTP, within limits on size and time. It never leaves the host that the user named."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException, HTTPResponse
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urljoin, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

MOST_PAGES, MOST_BYTES, MOST_SECONDS = 20, 8 * 2**20, 30.0
"""For one fetch, with all its pages."""
_MOST_REDIRECTS = 3
_HEADERS = {"User-Agent": "commonwatt", "Accept": "application/json, text/csv, */*"}
_PORTS = {"http": 80, "https": 443}


class FetchError(Exception):
    """Its text never holds the URL's query, which may have a key in it."""

    def __init__(self, cause: str, wait: float = 0.0) -> None:
        super().__init__(cause)
        self.wait = wait
        """Seconds that the server asks for before the next try."""


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_: object) -> None:
        return None


def origin(url: str) -> tuple[str, str, int] | None:
    """The scheme, host and port. None for a URL that cannot be fetched."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if (
            parts.scheme in _PORTS
            and parts.hostname
            and parts.hostname.encode("idna")
            and "@" not in parts.netloc
        ):
            return parts.scheme, parts.hostname, parts.port or _PORTS[parts.scheme]
    return None


def shown(url: str) -> str:
    return url.partition("?")[0].partition("#")[0]


def pages(url: str) -> Iterator[bytes]:
    """Each is fetched only when it is asked for. A JSON page names the one after it under `next`."""
    deadline, room, seen = time.monotonic() + MOST_SECONDS, MOST_BYTES, set[str]()
    while url not in seen and len(seen) < MOST_PAGES:
        seen.add(url)
        yield (body := _get(url, deadline, room))
        room -= len(body)
        if not (following := _next(body)):
            return
        url = _on_same_host(url, following, "its next page is")


def _next(body: bytes) -> str | None:
    try:
        page = json.loads(body)
    except (ValueError, RecursionError):
        return None
    following = page.get("next") if isinstance(page, dict) else None
    return following if isinstance(following, str) else None


def _on_same_host(url: str, link: str, what: str) -> str:
    """The one move that is allowed is from plain HTTP to HTTPS, on their usual ports."""
    with suppress(ValueError):
        here, target = origin(url), urljoin(url, link)
        if here and origin(target) in (here, ("https", here[1], 443) if here[2] == 80 else here):
            return target
    raise FetchError(f"{what} on another host, which is not followed")


def _get(url: str, deadline: float, room: int, redirects: int = 0) -> bytes:
    try:
        request = Request(quote(url, safe="%/:=&?~#+!$,;'@()*[]"), headers=_HEADERS)
        with build_opener(_NoRedirects).open(request, timeout=_left(deadline)) as response:
            return _body(response, deadline, room)
    except HTTPError as error:
        with error:
            if 300 <= error.code < 400 and error.headers["Location"] and redirects < _MOST_REDIRECTS:
                target = _on_same_host(url, error.headers["Location"], "it redirects to a page")
                return _get(target, deadline, room, redirects + 1)
            raise FetchError(
                f"it answers with status {error.code}", _wait(error.headers["Retry-After"])
            ) from None
    except OSError as error:
        cause = error.reason if isinstance(error, URLError) else error
        raise FetchError(f"cannot fetch it: {getattr(cause, 'strerror', None) or cause}") from None
    except (HTTPException, ValueError):
        raise FetchError("its answer is cut short, or is not HTTP") from None


def _left(deadline: float) -> float:
    if (seconds := deadline - time.monotonic()) <= 0:
        raise FetchError(f"it takes more than {MOST_SECONDS:g} s")
    return seconds


def _body(response: HTTPResponse, deadline: float, room: int) -> bytes:
    body = bytearray()
    while part := response.read1(2**16):
        body += part
        _left(deadline)
        if len(body) > room:
            raise FetchError(f"it sends more than {MOST_BYTES // 2**20} MB")
    if response.length:  # Half a price would be a price.
        raise HTTPException
    return bytes(body)


def _wait(header: str | None) -> float:
    """Retry-After gives seconds, or a date."""
    with suppress(ValueError, TypeError, OverflowError):
        if header:
            return (
                float(header) if header.isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
            )
    return 0.0
