"""Why a request is refused. Any other ``InputError`` is answered with 422."""

from rbfdask._base.errors import InputError


class ForbiddenError(InputError):
    status = 403


class UnknownError(InputError):
    status = 404


class StalledError(InputError):
    status = 408


class ConflictError(InputError):
    status = 409


class FullError(InputError):
    status = 429


class TooLargeError(InputError):
    status = 413


class NoRoomError(InputError):
    status = 507
