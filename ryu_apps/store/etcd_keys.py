"""Sluice's keys in etcd, over its JSON gateway."""

from base64 import b64decode, b64encode
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from netmodel.errors import SluiceError, quote, shorten
from ryu_apps.store.base import StoreError

Operation = dict[str, Any]

_PAGE = 2000


class EtcdUnavailable(StoreError):
    """etcd did not carry a call out, or did not say that it had."""


class Entry(NamedTuple):
    """A value, and the revision at which its key was made."""

    value: bytes
    created: int


def _text(raw: bytes) -> str:
    return b64encode(raw).decode()


class Keys:
    """The keys under the path of a URL, `/sluice` by default. Use one for each thread."""

    def __init__(self, url: str, timeout_s: float) -> None:
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            host, port = parts.hostname, parts.port or 2379
        except ValueError:
            host = None
        if not host or parts.scheme not in ("http", "https"):
            raise SluiceError(
                f"--etcd: expected a URL such as http://127.0.0.1:2379, not {quote(url)}"
            )
        self.url = url
        self._root = f"{parts.path.rstrip('/') or '/sluice'}/"
        self._client = Etcd3Client(host, port, parts.scheme, timeout=timeout_s, api_path="/v3/")
        self._client.session.proxies = {"no_proxy": host}

    def call(self, path: str, **body: Any) -> Any:
        """Make any call of the v3 API."""
        try:
            return self._client.post(self._client.get_url(path), json=body)
        except (Etcd3Exception, requests.RequestException) as error:
            detail = getattr(error, "detail_text", None) or str(error)
            why = shorten(detail) if detail.startswith("{") else "no answer"
            raise EtcdUnavailable(f"etcd at {self.url} failed: {why}") from None

    def _key(self, name: str) -> str:
        return _text((self._root + name).encode())

    def _span(self, folder: str) -> dict[str, str]:
        return {
            "key": self._key(f"{folder}/"),
            "range_end": self._key(f"{folder}0"),
        }  # '0' follows '/'

    def get(self, name: str) -> Entry | None:
        """One key."""
        for found in self.call("kv/range", key=self._key(name)).get("kvs", ()):
            return Entry(b64decode(found.get("value", "")), int(found["create_revision"]))
        return None

    def folder(self, name: str) -> dict[str, bytes]:
        """The keys in a folder, in order."""
        span, skip = self._span(name), len(f"{self._root}{name}/".encode())
        values = {}
        while True:
            page = self.call("kv/range", limit=_PAGE, **span)
            for found in page.get("kvs", ()):
                key = b64decode(found["key"])
                values[key[skip:].decode()] = b64decode(found.get("value", ""))
                span["key"] = _text(key + b"\0")
            if not page.get("more"):
                return values

    def put(self, name: str, value: bytes | None, lease: int = 0) -> Operation:
        """The operation that sets a key, or with None deletes it."""
        if value is None:
            return {"request_delete_range": {"key": self._key(name)}}
        return {"request_put": {"key": self._key(name), "value": _text(value), "lease": lease}}

    def clear(self, folder: str) -> Operation:
        """The operation that deletes a folder."""
        return {"request_delete_range": self._span(folder)}

    def transact(self, name: str, created: int, operations: list[Operation]) -> int | None:
        """Apply operations if a key was made at a revision (0: is absent). Gives the new one."""
        same = {
            "key": self._key(name),
            "target": "CREATE",
            "result": "EQUAL",
            "create_revision": created,
        }
        answer = self.call("kv/txn", compare=[same], success=operations)
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None
