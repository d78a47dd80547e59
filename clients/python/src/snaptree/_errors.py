"""What can go wrong. Each says its cause in words."""

from grpc import RpcError, StatusCode


class Error(Exception):
    pass


class NotAMember(Error):
    pass


class Invalid(Error, ValueError):
    """An argument is wrong, or past its bound."""


class NoRoom(Error):
    pass


class Refused(Error):
    """The destination or the node is leaving, or the message was refused when first sent."""


class Unauthenticated(Error):
    pass


class PermissionDenied(Error):
    pass


class Unsupported(Error):
    """The node is of a release that lacks this."""


class Unavailable(Error, ConnectionError):
    pass


class InDoubt(Error):
    """The node has forgotten whether it took the message, which arrives once or not at all."""


class TimedOut(Error, TimeoutError):
    pass


class Closed(Error):
    """The client was closed first."""


_BY_CODE: dict[int, type[Error]] = {
    code.value[0]: kind
    for code, kind in [
        (StatusCode.NOT_FOUND, NotAMember),
        (StatusCode.INVALID_ARGUMENT, Invalid),
        (StatusCode.RESOURCE_EXHAUSTED, NoRoom),
        (StatusCode.FAILED_PRECONDITION, Refused),
        (StatusCode.UNAUTHENTICATED, Unauthenticated),
        (StatusCode.PERMISSION_DENIED, PermissionDenied),
        (StatusCode.UNIMPLEMENTED, Unsupported),
        (StatusCode.OUT_OF_RANGE, InDoubt),
        (StatusCode.ABORTED, InDoubt),
    ]
}
# The same call may succeed later, as when a node restarts or a queue drains.
TRANSIENT = (Unavailable, NoRoom)


def of_code(code: int, cause: str) -> Error:
    return _BY_CODE.get(code, Unavailable)(cause)


def of_call(error: RpcError) -> Error:
    return of_code(error.code().value[0], error.details() or error.code().name)


def in_doubt(cause: object) -> InDoubt:
    return InDoubt(f"it may or may not have been accepted: {cause}")
