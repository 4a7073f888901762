"""Keeps other sites' pages out, and limits the size of uploads and the work that waits."""

import asyncio
import ipaddress
from collections.abc import Awaitable, Callable, Collection
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect

MAX_UPLOAD = 40_000_000
MAX_WAITING = 8
_UPLOAD_SECONDS = 60
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def refusal(status: int, message: str) -> JSONResponse:
    return JSONResponse({"error": message}, status)


class Guard:
    """HTTP middleware. It leaves a POST's body in `request.state.body`, in memory only."""

    def __init__(self, hosts: Collection[str]) -> None:
        self._hosts, self._waiting = {"localhost", *(host.lower() for host in hosts)}, 0

    async def __call__(self, request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        response = self._refuse_strangers(request) or await self._within_limits(request, proceed)
        response.headers.update(_HEADERS)
        return response

    def _refuse_strangers(self, request: Request) -> Response | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        try:
            name, own_page = urlsplit(f"//{host}").hostname or "", origin is None or urlsplit(origin).netloc == host
            if name not in self._hosts:  # another site can point its own name at this machine, but not an address
                ipaddress.ip_address(name)
        except ValueError:
            return refusal(403, "This server does not answer to that name. Start it with --allow-host NAME.")
        own_page &= request.headers.get("sec-fetch-site", "none") in ("same-origin", "none")
        if own_page or (request.method, request.url.path) == ("GET", "/"):  # a link to the page may be anywhere
            return None
        return refusal(403, "Requests from other sites' pages are refused.")

    async def _within_limits(self, request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        if request.method != "POST":
            return await proceed(request)
        too_large = refusal(413, f"The upload is larger than {MAX_UPLOAD // 10**6} MB. Save a smaller copy.")
        if int(request.headers.get("content-length", 0)) > MAX_UPLOAD:
            return too_large
        if self._waiting >= MAX_WAITING:
            return refusal(503, "The server is busy with other requests. Try again in a moment.")
        self._waiting += 1
        try:
            body = bytearray()
            async with asyncio.timeout(_UPLOAD_SECONDS):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > MAX_UPLOAD:
                        return too_large
            request.state.body = bytes(body)
            return await proceed(request)
        except (TimeoutError, ClientDisconnect):
            return refusal(408, f"The upload did not arrive within {_UPLOAD_SECONDS} seconds. Try again.")
        finally:
            self._waiting -= 1
