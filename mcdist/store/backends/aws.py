"""AWS's settings: the credentials, the region and the endpoint, found by botocore as AWS's own tools find them.

botocore's errors may quote a line of a file or a server's answer, so little of their text is passed on.
"""

import codecs
import contextlib
import datetime
import functools
import os
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mcdist.config.text_files import read_text
from mcdist.errors import InputError, import_extra
from mcdist.store.backends.base import PermanentFailure

HINT = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")  # the last is obstore's own
_FILES = {
    "config_file": ("AWS_CONFIG_FILE", "~/.aws/config"),
    "credentials_file": ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
}
# botocore's settings, by variables that only obstore and AWS's command line read.
_OTHER_VARIABLES = {"region": "AWS_REGION", "ec2_metadata_service_endpoint": "AWS_METADATA_ENDPOINT"}
_KEEP_SECONDS = 30.0
_AMAZON = re.compile(r"https://s3(\.[a-z0-9-]+)?\.amazonaws\.com")
_UNREACHABLE = ("EndpointConnectionError", "ConnectTimeoutError", "ReadTimeoutError", "ConnectionClosedError")


class AwsSettings:
    """One reading of the settings.

    Attributes
    ----------
    region, endpoint
        The endpoint is "" where it is Amazon's usual one for the region.
    is_anonymous
        Whether requests go unsigned, so that no credentials are needed.
    """

    def __init__(self) -> None:
        import_extra("boto3", "s3")
        from obstore.auth.boto3 import Boto3CredentialProvider

        self.is_anonymous = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true", "on", "yes", "y")
        with _readable_files() as (files, originals):
            try:
                self._session = session = _session(files)
                self.region = str(session.get_config_variable("region"))
                self.endpoint = _endpoint(session)
                has_credentials = self.is_anonymous or session.get_credentials() is not None
            except InputError:
                raise
            except Exception as error:
                raise InputError(_explained(error, originals)) from None
        if not has_credentials:
            raise InputError(f"There are no credentials for S3. {HINT}.")
        # A ttl of 0 keeps obstore from caching credentials past their real expiry, which only botocore knows.
        self._provider: Any = self.is_anonymous or Boto3CredentialProvider(session, ttl=datetime.timedelta(0))
        self._kept: Any = None
        self._kept_until = 0.0

    def credentials(self) -> Any:
        """The credentials for one request. Raises OSError if they cannot be had.

        They are kept for a short while, since in their last minutes botocore tries to renew them at every call.
        """
        is_due = getattr(self._provider.credentials, "refresh_needed", lambda _: False)
        try:
            if time.monotonic() > self._kept_until or is_due(2 * _KEEP_SECONDS):
                self._kept, self._kept_until = self._provider(), time.monotonic() + _KEEP_SECONDS
            return self._kept
        except Exception as error:
            if type(error).__name__ in _UNREACHABLE or _http_status(error) >= 500:
                raise OSError("the service that renews its credentials does not answer") from None
            raise PermanentFailure(_explained(error, {}, self._session.get_config_variable("profile"))) from None


def aws_settings(afresh: bool = False) -> AwsSettings:
    """The present settings. Unless `afresh`, they are read again only once a variable or a file has changed."""
    if afresh:
        _cached.cache_clear()
    variables = sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))
    states = []
    for path in _paths().values():
        with contextlib.suppress(OSError):
            status = path.stat()
            states.append((str(path), status.st_mtime_ns, status.st_size))
    return _cached(tuple(variables), tuple(states))


@functools.lru_cache(maxsize=1)
def _cached(*_: object) -> AwsSettings:
    return AwsSettings()


def _paths() -> dict[str, Path]:
    found = {name: os.environ.get(variable) or usual for name, (variable, usual) in _FILES.items()}
    return {name: Path(os.path.expanduser(os.path.expandvars(path))) for name, path in found.items()}


@contextlib.contextmanager
def _readable_files() -> Iterator[tuple[dict[str, str], dict[str, Path]]]:
    """Yield the files for botocore to read, by its names for them, and the original of each by its path.

    It reads only the locale's encoding, with no byte order mark, so any other file gets a private copy for the moment.
    """
    with contextlib.ExitStack() as stack:
        files, originals = {}, {}
        for name, original in _paths().items():
            path = original
            if _needs_decoding(original):
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), name)
                path.write_text(read_text(original), errors="replace")
            files[name], originals[str(path)] = str(path), original
        yield files, originals


def _needs_decoding(path: Path) -> bool:
    try:
        return "\0" in path.read_text() or path.read_bytes().startswith(codecs.BOM_UTF8)
    except UnicodeError:
        return True
    except OSError:
        return False


def _session(files: dict[str, str], use_profile: bool = True) -> Any:
    import botocore.session
    from botocore.config import Config

    session = botocore.session.Session(None if use_profile else {"profile": (None, None, None, None)})
    given = {name: os.environ[variable] for name, variable in _OTHER_VARIABLES.items() if os.environ.get(variable)}
    for name, value in (files | given).items():
        session.set_config_variable(name, value)
    profile = session.get_config_variable("profile")
    if profile is not None and profile not in session.available_profiles:
        if not profile or os.environ.get("AWS_ACCESS_KEY_ID"):  # keys in the environment need no profile
            return _session(files, use_profile=False)
        session.get_scoped_config()  # which raises
    key, secret = (os.environ.get(f"AWS_{name}") for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"))
    if key and secret:  # set directly, or botocore would refuse valid keys beside a stale AWS_CREDENTIAL_EXPIRATION
        session.set_credentials(
            key, secret, os.environ.get("AWS_SESSION_TOKEN") or os.environ.get("AWS_SECURITY_TOKEN")
        )
    elif {"mfa_serial", "role_arn"} <= session.get_scoped_config().keys():
        raise InputError(
            f'The AWS profile "{profile or "default"}" asks for an MFA code each time that it is renewed, which a run '
            'cannot give. Run first: eval "$(aws configure export-credentials --format env)"'
        )
    session.set_config_variable("region", session.get_config_variable("region") or "us-east-1")
    session.set_default_client_config(Config(connect_timeout=5, read_timeout=30, retries={"total_max_attempts": 2}))
    return session


def _endpoint(session: Any) -> str:
    """The endpoint of S3: from a variable, the profile's [services] section or the profile, or else the region's."""
    from botocore import UNSIGNED
    from botocore.config import Config

    given = next(filter(None, map(os.environ.get, ENDPOINT_VARIABLES)), "")
    if given and not session.get_config_variable("ignore_configured_endpoint_urls"):
        return given
    client = session.create_client("s3", config=Config(signature_version=UNSIGNED))
    found = str(client.meta.endpoint_url)
    return "" if _AMAZON.fullmatch(found) and not given else found


def _http_status(error: Exception) -> int:
    response = getattr(error, "response", None)
    return int(response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)) if isinstance(response, dict) else 0


def _explained(error: Exception, originals: dict[str, Path], profile: str | None = None) -> str:
    """The cause of one of botocore's errors, and the next step."""
    kind, details = type(error).__name__, getattr(error, "kwargs", {})
    profile = profile or os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE") or "default"
    if kind == "ConfigParseError":
        return f"{originals.get(details['path'], details['path'])} is not a valid AWS settings file. Correct it."
    if kind == "ProfileNotFound":
        return f'The AWS profile "{details["profile"]}" does not exist. Correct AWS_PROFILE, or run: aws configure'
    if kind == "PartialCredentialsError":
        return f"The AWS credentials ({details['provider']}) lack {details['cred_var']}. Give that too."
    if "SSO" in kind or kind == "TokenRetrievalError":
        return f'The AWS profile "{profile}" is not signed in. Run: aws sso login --profile {profile}'
    if isinstance(response := getattr(error, "response", None), dict):
        code = re.sub(r"\W", "", str(response.get("Error", {}).get("Code", "")))[:60]
        return f'AWS refuses credentials to the profile "{profile}" ({code}). Check its role_arn and its keys.'
    if kind in ("InvalidConfigError", "InfiniteLoopConfigError", "InvalidRegionError"):  # these hold only names
        return f"AWS's settings are not valid: {' '.join(str(error).split()).rstrip('.')}. Correct them."
    if isinstance(error, ValueError) and "endpoint" in str(error):
        return f'The endpoint_url of the AWS profile "{profile}" must be of the form https://HOST[:PORT]. Correct it.'
    return f'The AWS profile "{profile}" gives no credentials ({kind}). To see why, run: aws sts get-caller-identity'
