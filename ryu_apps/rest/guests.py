"""The routes of Ryu's applications, such as `ofctl_rest`, which are WSGI."""

import logging
from collections.abc import Iterable
from typing import Any

import webob

from ryu_apps.framework import Wsgi
from ryu_apps.rest.errors import INTERNAL_ERROR
from ryu_apps.rest.messages import NO_SNIFFING

log = logging.getLogger(__name__)


def hosted(guests: Wsgi) -> Wsgi:
    """Their application, which fails and marks its replies as Sluice's own routes do."""

    def application(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request = webob.Request(environ)
        try:
            response = request.get_response(guests)
        except Exception:
            log.exception("%s %r failed", request.method, environ.get("PATH_INFO"))
            response = webob.Response(json={"error": INTERNAL_ERROR}, status=500)
        response.headerlist.append(NO_SNIFFING)
        body: Iterable[bytes] = response(environ, start_response)
        return body

    return application
