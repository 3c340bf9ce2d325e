"""Keeping credentials out of what is stored or logged."""

import os
import re

_SECRET_NAME = re.compile(r"(^|_)(SECRET|TOKEN|PASSWORD|PASSWD|ACCESS_KEY|API_KEY)(_|$)(?!FILE|PATH)", re.IGNORECASE)
_LOGIN_IN_URL = re.compile(r"(?<=://)[^\s/@:]*:[^\s@]*@")
_MIN_SECRET_LENGTH = 8


def looks_secret(name: str, value: str) -> bool:
    """Whether a variable's name suggests a credential, or its value holds a URL with a password."""
    return bool(_SECRET_NAME.search(name) or _LOGIN_IN_URL.search(value))


def scrubbed(text: str) -> str:
    """The text without the passwords in its URLs, or the values of this process's secret variables."""
    for name, value in os.environ.items():
        if len(value) >= _MIN_SECRET_LENGTH and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _LOGIN_IN_URL.sub("***@", text)
