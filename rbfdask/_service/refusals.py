"""Why a request is refused. Any other ``InputError`` is answered with 422."""

from rbfdask._base.errors import InputError


class RefusalError(InputError):
    status = 422


class ForbiddenError(RefusalError):
    status = 403


class UnknownError(RefusalError):
    status = 404


class StalledError(RefusalError):
    status = 408


class ConflictError(RefusalError):
    status = 409


class FullError(RefusalError):
    status = 429


class TooLargeError(RefusalError):
    status = 413


class NoRoomError(RefusalError):
    status = 507
