"""A store on S3-compatible storage. A version is an ETag, and a swap is a conditional PUT.

obstore's errors quote whole requests and answers, which may hold credentials, so none of their text is passed on.
"""

import contextlib
import math
import os
import re
import time
import uuid
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

from mcdist.errors import InputError, import_extra
from mcdist.store.backends.aws import ENDPOINT_VARIABLES, HINT, aws_settings
from mcdist.store.backends.base import Conflict, PermanentFailure, in_parallel
from mcdist.store.root_document import ROOT

T = TypeVar("T")

# Seconds between the attempts at one request. The writer waits out a longer outage, while the workers go on.
PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0)
_RETRY_SECONDS = 10.0
_TIMEOUTS = {"connect_timeout": "5s", "timeout": "30s"}


class _Missing(Exception):
    """The server says that there is no such key."""


class Bucket:
    """The `Backend` for a prefix in an S3 bucket."""

    writers = 8

    def __init__(self, url: str) -> None:
        self.name = address(url)
        self._bucket, _, prefix = self.name.removeprefix("s3://").partition("/")
        obstore = import_extra("obstore.store", "s3")
        self._settings = settings = aws_settings()
        self._server = _host(settings.endpoint) if settings.endpoint else "Amazon S3"
        self._etag_form: Callable[[str], str] | None = None  # writes an ETag as this server's If-Match wants it
        self._credentials: Any = None
        config = {"region": settings.region, "endpoint": settings.endpoint}
        try:
            self._store = obstore.S3Store(
                self._bucket,
                prefix=prefix or None,
                config={name: value for name, value in config.items() if value},
                credential_provider=None
                if settings.is_anonymous
                else lambda: self._credentials or self._fetch_credentials(),
                client_options=_TIMEOUTS | ({"allow_http": True} if settings.endpoint.startswith("http://") else {}),
                retry_config={"max_retries": 0},  # its own retries leave out conditional writes and torn answers
            )
        except Exception:
            raise InputError(f"{self.name} cannot be opened with these settings. Check the AWS_ variables.") from None

    def zarr_store(self) -> Any:
        from mcdist.store.backends.zarr_bucket import ZarrBucket

        return ZarrBucket(self)

    def get(self, key: str) -> tuple[bytes, Any] | None:
        def fetch() -> tuple[bytes, Any]:
            answer = self._store.get(key)
            version = answer.meta["e_tag"]
            return bytes(answer.bytes()), version

        try:
            return self._request(fetch)
        except _Missing:
            return None

    def put(self, key: str, data: bytes) -> None:
        """Write an object unconditionally."""
        self._put(key, data, "overwrite")

    def put_all(self, objects: dict[str, bytes]) -> None:
        in_parallel(lambda item: self.put(*item), objects.items())

    def free_bytes(self) -> float:
        return math.inf

    def swap(self, key: str, data: bytes, version: Any) -> Any:
        etag_form = self._etag_form = self._etag_form or self._probe_if_match()
        return self._put(key, data, "create" if version is None else {"e_tag": etag_form(version)})

    def children(self, prefix: str) -> list[str]:
        found = self._request(lambda: self._store.list_with_delimiter(prefix or None))
        paths = [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
        # A folder made in a web console is an empty object with the folder's own name.
        return sorted({path.rpartition("/")[2] for path in paths if path != prefix})

    def keys(self, prefix: str) -> list[str]:
        """The keys of all the objects under `prefix`."""
        return [entry["path"] for entry in self._request(lambda: self._store.list(prefix or None).collect())]

    def sync(self, prefix: str) -> None:
        """Do nothing: a PUT that was answered is durable."""

    def delete(self, prefix: str) -> None:
        keys = self.keys(prefix) or [prefix]
        self._request(lambda: self._store.delete(keys))

    def remove_if_new(self) -> None:
        """Do nothing: a prefix does not exist apart from its objects."""

    def _put(self, key: str, data: bytes, mode: Any) -> str:
        """Write an object in one of obstore's modes, and return its ETag."""
        return str(self._request(lambda: self._store.put(key, data, mode=mode, use_multipart=False))["e_tag"])

    def _probe_if_match(self) -> Callable[[str], str]:
        """Find the form of ETag with which the server takes a right write to an object, and refuses a wrong one.

        Some servers ignore If-Match, so that two drivers would overwrite each other; older MinIO does so only for a
        missing object. Ceph and DigitalOcean refuse even the right ETag if it has its quotes.
        """
        key = f"{ROOT}.{uuid.uuid4().hex}.partial"

        def accepts(etag: str) -> bool:
            try:
                return bool(self._put(key, b"probe", {"e_tag": etag}))
            except Conflict:
                return False

        try:
            # Twice, since an answer may be lost, and another driver that starts deletes such objects.
            for form in (str, _unquoted) * 2:
                if accepts(form(self._put(key, b"probe", "overwrite"))) and not accepts(form(f'"{"0" * 32}"')):
                    return form
        finally:
            with contextlib.suppress(OSError):
                self._request(lambda: self._store.delete([key]))
        raise self._unconditional()

    def _fetch_credentials(self) -> Any:
        self._credentials = None if self._settings.is_anonymous else self._settings.credentials()
        return self._credentials

    def _request(self, send: Callable[[], T]) -> T:
        """Call `send`, retry it after a transient failure, and raise any last error as `_translated` gives it."""
        deadline = time.monotonic() + _RETRY_SECONDS
        for pause in (*PAUSES, None):
            try:
                self._fetch_credentials()  # here, since obstore would garble an error, and swallow Ctrl-C
            except OSError as error:
                failure: Exception = error
            else:
                try:
                    return send()
                except Exception as error:
                    failure = self._translated(error)
            if type(failure) is not OSError or pause is None or time.monotonic() > deadline:
                break
            time.sleep(pause)
        raise failure

    def _translated(self, error: Exception) -> Exception:
        """Our own exception for one of obstore's. A transient failure becomes a plain OSError."""
        text, kind = str(error), type(error).__name__
        status = _first_group(r"status code: (\d{3})", text)
        code = _first_group(r"<Code>(\w{1,60})</Code>", text)
        if code == "NoSuchBucket":
            return PermanentFailure(
                f'{self._server} has no bucket "{self._bucket}". Create it, or correct the address.'
            )
        # A bare 404 may come from a gateway whose server is down, and must not pass for a lost block or a conflict.
        if kind in ("PreconditionError", "AlreadyExistsError") and (status != "404" or code == "NoSuchKey"):
            return Conflict()
        if code == "NoSuchKey":
            return _Missing()
        if code == "RequestTimeTooSkewed":
            return PermanentFailure(f"this host's clock is too far from that of {self._server}. Set the clock.")
        if code in ("ExpiredToken", "TokenRefreshRequired"):
            return self._expired()
        if code in ("PermanentRedirect", "AuthorizationHeaderMalformed") or "redirect without LOCATION" in text:
            return PermanentFailure(f'the bucket "{self._bucket}" is in another region. Set AWS_REGION to that region.')
        if status in ("401", "403") or code == "InvalidToken":
            return PermanentFailure(
                f"{self._server} denies access ({code or status}). {HINT}, for a user who may list the bucket and "
                "get, put and delete its objects."
            )
        if status == "501":
            return self._unconditional()
        if status:
            return OSError(f"{self._server} answers with the error {status}{code and f' ({code})'}")
        if "certificate" in text.lower():
            return PermanentFailure(
                f"the TLS certificate of {self._server} is not trusted. Name its issuer in SSL_CERT_FILE."
            )
        return OSError(f"{self._server} does not answer")

    def _expired(self) -> OSError:
        """The error for expired credentials. It is transient if there are new ones, as after a login."""
        with contextlib.suppress(InputError, OSError):
            self._settings = aws_settings(afresh=True)
            if self._settings.credentials()["access_key_id"] != self._credentials["access_key_id"]:
                return OSError("its credentials have expired")
        return PermanentFailure(
            "its credentials have expired. Sign in again. Keys in variables are never renewed: for a long run, give "
            "AWS_PROFILE with a role or a single sign-on."
        )

    def _unconditional(self) -> PermanentFailure:
        """The error for a server without conditional writes."""
        return PermanentFailure(
            f"{self._server} does not honour conditional writes (If-Match), which keep a second driver out. "
            "Upgrade it, or use a folder."
        )


def address(url: str) -> str:
    """Check an s3:// address, and return it without spare slashes."""
    bucket, _, prefix = url.partition("://")[2].partition("/")
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII) or "?" in prefix:
        raise InputError(  # without the address, which is likely to hold a secret
            f"An S3 store is s3://BUCKET/PATH, with no credentials and no query in it. {HINT}, and give a server "
            "other than Amazon's in AWS_ENDPOINT_URL."
        )
    parts = [part for part in prefix.split("/") if part]
    if {".", ".."} & set(parts) or not prefix.isprintable():
        raise InputError(f'The path {prefix!r} has a ".", a ".." or a control character, which S3 keys may not.')
    return "s3://" + "/".join([bucket, *parts])


def _host(endpoint: str) -> str:
    """Check an endpoint's URL, and return its host and port."""
    try:
        parts = urlsplit(endpoint)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not re.fullmatch(r"[\w:/.\[\]~%-]+", endpoint, re.ASCII):
        name = next((key for key in ENDPOINT_VARIABLES if os.environ.get(key) == endpoint), "AWS's endpoint_url")
        raise InputError(f"{name} must be of the form https://HOST[:PORT], with no credentials in it. {HINT}.")
    return parts.netloc


def _unquoted(etag: str) -> str:
    return etag.strip('"')


def _first_group(pattern: str, text: str) -> str:
    """The first group of the pattern's first match, or ""."""
    match = re.search(pattern, text)
    return match[1] if match else ""
