"""Finding the credentials for S3, and keeping credentials out of what is stored or logged."""

import configparser
import os
import re
from pathlib import Path

from mcdist.errors import InputError

# With one of these set, obstore finds the credentials by itself.
_CREDENTIAL_VARIABLES = (
    *("AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_SKIP_SIGNATURE"),
    *("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
)
_PROFILE_KEYS = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")  # obstore's lack the "aws_"
_SECRET_NAME = re.compile(r"(^|_)(SECRET|TOKEN|PASSWORD|PASSWD|ACCESS_KEY|API_KEY)(_|$)(?!FILE|PATH)", re.IGNORECASE)
_LOGIN_IN_URL = re.compile(r"(?<=://)[^\s/@:]*:[^\s@]*@")
_MIN_SECRET_LENGTH = 8


def s3_settings() -> tuple[dict[str, str], str]:
    """Return the settings that obstore needs beyond the environment, and the endpoint or "".

    obstore does not read AWS's own configuration files, so they are read here.
    """
    profile = _profile()
    settings = {}
    if not _variable(*_CREDENTIAL_VARIABLES):
        settings = {key.removeprefix("aws_"): profile[key] for key in _PROFILE_KEYS if key in profile}
        if not settings and (name := _variable("AWS_PROFILE")):
            raise InputError(
                f'The AWS profile "{name}" does not exist, or holds no keys. For one that signs in or assumes a role, '
                'run first: eval "$(aws configure export-credentials --format env)"'
            )
        if not settings and _variable("AWS_EC2_METADATA_DISABLED").lower() == "true":
            raise InputError("There are no credentials for S3. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
    if "region" in profile and not _variable("AWS_REGION", "AWS_DEFAULT_REGION"):
        settings["region"] = profile["region"]
    endpoint = _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT") or profile.get("endpoint_url", "")
    return settings | ({"endpoint": endpoint} if endpoint else {}), endpoint


def looks_secret(name: str, value: str) -> bool:
    """Whether a variable's name suggests a credential, or its value holds a URL with a password."""
    return bool(_SECRET_NAME.search(name) or _LOGIN_IN_URL.search(value))


def scrubbed(text: str) -> str:
    """The text without the passwords in its URLs, or the values of this process's secret variables."""
    for name, value in os.environ.items():
        if len(value) >= _MIN_SECRET_LENGTH and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _LOGIN_IN_URL.sub("***@", text)


def _variable(*names: str) -> str:
    """The value of the first of these environment variables that is not empty, or ""."""
    return next((os.environ[name] for name in names if os.environ.get(name)), "")


def _profile() -> dict[str, str]:
    """The settings of the chosen AWS profile, from AWS's configuration and credentials files."""
    name = _variable("AWS_PROFILE") or "default"
    found: dict[str, str] = {}
    for variable, usual, section in (
        ("AWS_CONFIG_FILE", "~/.aws/config", name if name == "default" else f"profile {name}"),
        ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", name),
    ):
        path, parser = Path(os.path.expanduser(_variable(variable) or usual)), configparser.RawConfigParser()
        try:
            parser.read(path, encoding="utf-8-sig")
        except (configparser.Error, UnicodeError):  # their text quotes the line, which may hold a key
            raise InputError(f"{path} is not a valid AWS settings file. Correct it.") from None
        found |= dict(parser[section]) if parser.has_section(section) else {}
    return found
