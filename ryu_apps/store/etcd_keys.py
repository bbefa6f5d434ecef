"""Sluice's keys in etcd, over its JSON gateway. Every call blocks, so none is made on the hub."""

import time
from base64 import b64decode, b64encode
from collections.abc import Callable
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests

from netmodel.errors import SluiceError, quote
from ryu_apps.store.base import StoreError

Operation = dict[str, Any]

_PAGE = 2000
_RETRY_S = 0.05
_LONGEST_CAUSE = 300


class EtcdUnavailable(StoreError):
    """etcd did not carry a call out, or did not say that it had."""


class Entry(NamedTuple):
    """A value, the revision at which its key was made, and how often it has been put."""

    value: bytes
    created: int
    version: int


def _text(raw: bytes) -> str:
    return b64encode(raw).decode()


def _endpoint(url: str) -> tuple[str, str]:
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        host, port = parts.hostname, parts.port or 2379
    except ValueError:
        host = None
    if not host or parts.scheme not in ("http", "https"):
        raise SluiceError(f"--etcd: expected a URL such as http://127.0.0.1:2379, not {quote(url)}")
    return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}", parts.path.rstrip("/")


class Keys:
    """The keys under the path of some URLs, `/sluice` by default. Use one for each thread.

    A call that fails goes to the next member, round and round for as long as `persist` says.
    """

    def __init__(
        self, url: str, timeout_s: float, persist: Callable[[float], bool] = lambda _: False
    ) -> None:
        members, paths = zip(*(_endpoint(one.strip()) for one in url.split(",")), strict=True)
        if len(roots := set(filter(None, paths)) or {"/sluice"}) > 1:
            raise SluiceError(
                f"--etcd: the URLs must have one path, not {' and '.join(sorted(roots))}"
            )
        self._members, self._root = members, f"{roots.pop()}/"
        self._timeout_s, self._persist = timeout_s, persist
        self._session = requests.Session()

    @property
    def url(self) -> str:
        """The members, beginning with the one in use."""
        return ",".join(self._members) + self._root[:-1]

    def call(self, path: str, **body: Any) -> Any:
        """Make any call of the v3 API. It may be carried out more than once."""
        began = time.monotonic()
        while True:
            causes, passing = [], False
            for _ in range(len(self._members)):
                answer, cause, may_pass = self._post(self._members[0], path, body)
                if cause is None:
                    return answer
                causes.append(f"etcd at {self._members[0]} {cause}")
                passing |= may_pass
                self._members = (*self._members[1:], self._members[0])
            if not (passing and self._persist(time.monotonic() - began)):
                raise EtcdUnavailable("; ".join(causes))
            time.sleep(_RETRY_S)

    def _post(self, member: str, path: str, body: Any) -> tuple[Any, str | None, bool]:
        """The answer; or why there is none, and whether that may pass."""
        direct = {"no_proxy": urlsplit(member).hostname or ""}
        try:
            reply = self._session.post(
                f"{member}/v3/{path}", json=body, timeout=self._timeout_s, proxies=direct
            )
        except requests.Timeout:
            return None, f"gave no answer within {self._timeout_s:.1f} s", True
        except OSError as error:
            root: BaseException = error
            while deeper := root.__cause__ or root.__context__:
                root = deeper
            if "CERTIFICATE_VERIFY_FAILED" in str(root):
                why = getattr(root, "verify_message", root)
                advice = "name its authority in REQUESTS_CA_BUNDLE"
                return None, f"has a certificate that is not trusted ({why}); {advice}", False
            return None, f"cannot be reached ({getattr(root, 'strerror', None) or root})", True
        try:
            answer = reply.json()
            failed = answer.get("error") or not reply.ok  # etcd 3.6 gives only a message
            said = failed and (answer.get("message") or answer.get("error") or "nothing")
        except (ValueError, AttributeError):
            said = reply.text.strip() or "nothing"
        if reply.ok and not said:
            return answer, None, False
        said = said.get("message", said) if isinstance(said, dict) else said
        cause = f"answered {reply.status_code}: {' '.join(str(said).split())[:_LONGEST_CAUSE]}"
        if reply.status_code == 404 and "etcdserver" not in cause:
            cause += "; Sluice needs etcd 3.4 or later, with its gRPC gateway on"
        return None, cause, reply.ok or reply.status_code >= 500 or reply.status_code in (408, 429)

    def _key(self, name: str) -> str:
        return _text((self._root + name).encode())

    def _span(self, folder: str) -> dict[str, str]:
        # '0' follows '/'
        return {"key": self._key(f"{folder}/"), "range_end": self._key(f"{folder}0")}

    def get(self, name: str) -> Entry | None:
        """One key."""
        for found in self.call("kv/range", key=self._key(name)).get("kvs", ()):
            value = b64decode(found.get("value", ""))
            return Entry(value, int(found["create_revision"]), int(found["version"]))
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

    def transact(
        self, name: str, created: int, operations: list[Operation], version: int = 0
    ) -> int | None:
        """Apply operations if a key is as stated (0: absent), and give the new revision."""
        key = {"key": self._key(name), "result": "EQUAL"}
        same = [
            {**key, "target": "CREATE", "create_revision": created},
            {**key, "target": "VERSION", "version": version},
        ]
        answer = self.call("kv/txn", compare=same, success=operations)
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None
