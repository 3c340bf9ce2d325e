"""Credentials and endpoints, found as AWS's tools find them. The proxy stands for STS and for the sign-in service."""

import datetime
import hashlib
import json
import os
import re
import sys
import time
import traceback

import pytest

import mcdist as mc
from mcdist.store.backends.aws import aws_settings
from tests.s3 import KEY, SECRET, moto, proxy, store  # noqa: F401
from tests.support import HERE, bits, cli, run
from tests.unattended import SIZE, job  # noqa: F401

KEYS = f"aws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
ROLE = f"[profile base]\n{KEYS}[profile work]\nrole_arn = arn:aws:iam::123456789012:role/runs\nsource_profile = base\n"
ASSUMED = """<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>{key}</AccessKeyId>
<SecretAccessKey>dummy</SecretAccessKey><SessionToken>dummy</SessionToken><Expiration>{expiry}</Expiration>
</Credentials></AssumeRoleResult></AssumeRoleResponse>"""
EXPIRED = 400, "<Code>ExpiredToken</Code>"


def normal(rng, n):
    return rng.standard_normal(n)


def signer(request):
    return re.search(r"Credential=(\w+)/", request.headers["Authorization"])[1]


def later(seconds):
    return (datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=seconds)).isoformat()


@pytest.fixture
def config(tmp_path, monkeypatch):
    """The configuration file, in which the profile "work" is chosen. The variables hold no keys."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.setenv("HOME", str(tmp_path))
    return tmp_path / "c"


@pytest.mark.slow
def test_a_role_is_assumed_again_before_its_credentials_expire(job, proxy, store, config):
    issued, lifetime = {}, 5

    def gate(request, body):
        now = time.monotonic()
        if b"Action=AssumeRole" not in body:
            return EXPIRED if now > issued[signer(request)] + lifetime else None
        assert signer(request) == KEY
        issued[key := f"ASIADUMMY{len(issued)}"] = now
        if now > min(issued.values()) + lifetime:
            job.hurry()
        return 200, ASSUMED.format(key=key, expiry=later(lifetime))

    proxy.gate = gate
    config.write_text(ROLE)
    assert bits(run(job.model, store, **SIZE)) == job.expected()
    assert max(issued.values()) - min(issued.values()) > lifetime


@pytest.mark.slow
def test_keys_that_a_new_login_writes_are_taken_up_when_the_old_expire(job, proxy, store, config):
    signers = []

    def gate(request, _):
        signers.append(signer(request))
        if len(signers) == 25:
            config.write_text(f"[profile work]\n{KEYS.replace(KEY, 'ASIARENEWED')}")
            job.hurry()
        return EXPIRED if len(signers) >= 25 and signers[-1] == KEY else None

    proxy.gate = gate
    config.write_text(f"[profile work]\n{KEYS}")
    assert bits(run(job.model, store, **SIZE)) == job.expected() and signers[-1] == "ASIARENEWED"


def test_a_single_sign_on_is_used_and_its_end_is_named(proxy, store, config):
    start, signers = "https://sign-in.invalid/start", set()
    config.write_text(
        f"[profile work]\nsso_start_url = {start}\nsso_region = eu-west-1\nsso_account_id = 1\nsso_role_name = runs\n"
    )
    said = cli("show", store, expect=2).stderr
    assert "aws sso login --profile work" in said and said.count("\n") == 1
    (cache := config.parent / ".aws/sso/cache").mkdir(parents=True)
    token = {"accessToken": "dummy", "expiresAt": later(3600)}
    (cache / f"{hashlib.sha1(start.encode()).hexdigest()}.json").write_text(json.dumps(token))
    keys = {"accessKeyId": "ASIASIGNEDIN", "secretAccessKey": "dummy", "sessionToken": "dummy"}
    answer = json.dumps({"roleCredentials": keys | {"expiration": int(time.time() + 3600) * 1000}})
    proxy.gate = lambda request, _: (200, answer) if "/federation/" in request.path else signers.add(signer(request))
    assert "There is no run" in cli("show", store, expect=2).stderr and signers == {"ASIASIGNEDIN"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("lines", ["endpoint_url = {}", "services = own\n[services own]\ns3 =\n  endpoint_url = {}"])
def test_the_profile_gives_the_keys_the_region_and_the_endpoint(proxy, store, config, monkeypatch, lines, encoding):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    text = f"# clés\n[profile work]\n{KEYS}region = eu-north-1\n{lines.format(proxy.address)}\n"
    config.write_text(text, encoding, newline="\r\n")
    assert (aws_settings().endpoint, aws_settings().region) == (proxy.address, "eu-north-1")  # before any request
    assert run(normal, store, n=1000).n == 1000


def test_sources_are_ranked_as_aws_ranks_them(config, monkeypatch):
    def found():
        return aws_settings().credentials()["access_key_id"]

    printed = json.dumps({"Version": 1, "AccessKeyId": "PROCESS", "SecretAccessKey": "dummy"})
    (script := config.with_name("keys.py")).write_text(f"print({printed!r})")
    config.write_text(f"[profile work]\n{KEYS}")
    monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", os.environ["AWS_ENDPOINT_URL"])
    assert found() == KEY
    config.write_text(f"[profile work]\n{KEYS}credential_process = {sys.executable} {script}\n")
    assert found() == "PROCESS"
    config.with_name("k").write_text(f"[work]\n{KEYS.replace(KEY, 'SHARED')}")
    assert found() == "SHARED"
    for name, value in {"ACCESS_KEY_ID": "VARIABLE", "SECRET_ACCESS_KEY": "dummy", "PROFILE": "gone"}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    assert found() == "VARIABLE"


def test_keys_in_their_last_minutes_are_not_fetched_for_every_request(store, config):
    printed = json.dumps({"Version": 1, "AccessKeyId": KEY, "SecretAccessKey": SECRET, "Expiration": later(200)})
    (script := config.with_name("keys.sh")).write_text(f"echo >> {config.parent}/calls; echo '{printed}'")
    config.write_text(f"[profile work]\ncredential_process = sh {script}\n")
    assert run(normal, store, n=1000).n == 1000 and len(config.with_name("calls").read_text()) < 6


def test_the_variables_of_version_1_0_still_count(proxy, store, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT", os.environ["AWS_ENDPOINT_URL"])
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_REGION", "ap-south-1")
    monkeypatch.setenv("AWS_CREDENTIAL_EXPIRATION", later(-3600))  # left over from other keys
    assert aws_settings().credentials()["access_key_id"] == KEY
    assert (aws_settings().endpoint, aws_settings().region) == (proxy.address, "ap-south-1")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    signatures = []
    proxy.gate = lambda request, _: signatures.append(request.headers["Authorization"])
    with pytest.raises(mc.InputError):
        mc.load(store)
    assert set(signatures) == {None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'profile "work" does not exist'),
        ("[profile work]\nregion = eu-west-1", "no credentials"),
        (f"[profile work]\naws_access_key_id = {KEY}", "lack aws_secret_access_key"),
        (f"{KEYS}[profile work]", "/c is not a valid AWS settings file"),
        (ROLE.replace("= base", "= gone"), 'not valid: .*"gone"'),
        (f"{ROLE}mfa_serial = arn:aws:iam::123456789012:mfa/me", "asks for an MFA code"),
        (ROLE, r'refuses credentials to the profile "work" \(AccessDenied\)'),
        (f"[profile work]\ncredential_process = sh -c 'echo {KEY} >&2; exit 1'", "gives no credentials"),
    ],
)
def test_a_fault_in_the_settings_is_named_without_a_key(proxy, store, config, text, message):
    denied = f"<ErrorResponse><Error><Code>AccessDenied</Code><Message>{KEY}</Message></Error></ErrorResponse>"
    proxy.gate = lambda *_: (403, denied)
    config.write_text(text)
    with pytest.raises(mc.InputError, match=message) as caught:
        mc.resume(store, **HERE)
    assert KEY not in "".join(traceback.format_exception(caught.value))
