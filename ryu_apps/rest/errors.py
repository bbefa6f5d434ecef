"""Failures that have an HTTP status."""

from typing import Any

from netmodel.errors import SluiceError

INTERNAL_ERROR = "internal error; the controller's log has the details"


class HttpError(SluiceError):
    """A failure with a status of its own. `fields` go in the body, beside the message."""

    def __init__(
        self, status: int, message: str, fields: dict[str, Any] | None = None, **headers: str
    ) -> None:
        super().__init__(message)
        self.status = status
        self.fields = fields or {}
        self.headers = headers
