"""The gRPC calls."""

import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import grpc

from . import _errors
from ._waiting import Signal
from ._wire import TYPES

SERVICE = "/snaptree.v1.Messaging/"
OPTIONS: dict[str, int | str] = {
    "grpc.max_receive_message_length": 128 << 20,
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 500,
    "grpc.keepalive_time_ms": 20_000,
    # A ping waits behind all that is on its way, which takes long on a slow line.
    "grpc.keepalive_timeout_ms": 120_000,
    "grpc.http2.max_pings_without_data": 0,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_retries": 0,
}


class Connection:
    """It makes no call yet. A failed call raises `grpc.RpcError`."""

    def __init__(
        self,
        address: str,
        token: str | None,
        ca_file: str | os.PathLike[str] | None,
        tls_name: str | None,
    ) -> None:
        if "/" in address or not address.rpartition(":")[2].isdigit():
            raise _errors.Invalid(f"the address {address!r} is not host:port")
        if token and not (token.strip().isascii() and token.strip().isprintable()):
            raise _errors.Invalid("the token must be one line of ASCII")
        options = list(OPTIONS.items())
        if ca_file is None:
            self._channel = grpc.insecure_channel(address, options)
        else:
            try:
                credentials = grpc.ssl_channel_credentials(Path(ca_file).read_bytes())
            except OSError as error:
                raise _errors.Invalid(f"cannot read the CA file: {error}") from None
            options += [("grpc.ssl_target_name_override", tls_name)] if tls_name else []
            self._channel = grpc.secure_channel(address, credentials, options)
        self._metadata = (
            (("authorization", f"Bearer {token.strip()}"),) if token else ()
        )
        self.signal = Signal()
        self.closed = threading.Event()

    def call(self, method: str, request: bytes, timeout: float | None = None) -> Any:
        return self._start(self._channel.unary_unary, method, None, request, timeout)

    def send_stream(self, batches: Iterator[bytes]) -> Any:
        return self._start(
            self._channel.stream_stream, "SendStream", "SendResults", batches
        )

    def receive(self, request: bytes) -> Any:
        return self._start(
            self._channel.unary_stream, "Receive", "ReceiveResponse", request
        )

    def _start(
        self,
        shape: Callable[..., Any],
        method: str,
        reply: str | None,
        request: object,
        timeout: float | None = None,
    ) -> Any:
        try:
            stub = shape(
                SERVICE + method, None, TYPES[reply].FromString if reply else None
            )
            return stub(request, timeout=timeout, metadata=self._metadata)
        except ValueError:
            raise _errors.Closed("the client is closed") from None

    def close(self) -> None:
        with self.signal.lock:
            self.closed.set()
            self.signal.notify()
        self._channel.close()
