"""Sends and receives through a snaptree node, with one cheap call a message.

It batches, reconnects and retries by itself, so that a node's crash repeats and loses nothing.
`snaptree.aio` has the same for asyncio.
"""

import pkgutil

from . import aio
from ._blocking import Client, Consumer, Message, Ticket, connect
from ._errors import (
    Closed,
    Error,
    InDoubt,
    Invalid,
    NoRoom,
    NotAMember,
    PermissionDenied,
    Refused,
    TimedOut,
    Unauthenticated,
    Unavailable,
    Unsupported,
)
from ._session import Member

# Stubs that are generated from the .proto files are in `snaptree.v1`, and must still be found.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = [
    "Client",
    "Closed",
    "Consumer",
    "Error",
    "InDoubt",
    "Invalid",
    "Member",
    "Message",
    "NoRoom",
    "NotAMember",
    "PermissionDenied",
    "Refused",
    "Ticket",
    "TimedOut",
    "Unauthenticated",
    "Unavailable",
    "Unsupported",
    "aio",
    "connect",
]
