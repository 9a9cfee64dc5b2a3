"""Listening, and running the application in a thread."""

import socket
import threading

import uvicorn
from fastapi import FastAPI

from packtwin.errors import InputError
from packtwin.web.guard import SHORTEST_TOKEN, is_loopback


class Listener:
    """Takes its port at once, so that a mistake shows before any work is done."""

    def __init__(self, host: str, port: int, token: str | None, or_any: bool = False) -> None:
        if token is not None and not (
            len(token) >= SHORTEST_TOKEN and token.isascii() and token.isprintable() and " " not in token
        ):
            raise InputError(f"The API token must be at least {SHORTEST_TOKEN} ASCII characters, with no spaces.")
        if not token and not is_loopback(host):
            raise InputError(f"Other machines could reach {host!r}, so it needs a token. Set PACKTWIN_API_TOKEN.")
        for number in (port, 0) if or_any else (port,):
            try:
                self._socket = socket.create_server(
                    (host, number), family=socket.AF_INET6 if ":" in host else socket.AF_INET
                )
                break
            except OSError as error:
                if not (or_any and number):
                    raise InputError(
                        f"Cannot listen on {host}:{port}: {error.strerror}. Pass another --port."
                    ) from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._socket.getsockname()[1]}"

    def serve(self, app: FastAPI, stop: threading.Event) -> None:
        config = uvicorn.Config(
            app, log_config=None, access_log=False, ws="none", lifespan="off", timeout_graceful_shutdown=5
        )
        server = uvicorn.Server(config)

        def end() -> None:
            stop.wait()
            server.should_exit = True

        threading.Thread(target=end, daemon=True).start()
        server.run([self._socket])
