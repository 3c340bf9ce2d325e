"""Mutual TLS, set through Dask's own configuration."""

import os

import dask
import pytest
from distributed import Client, Security

import mcdist as mc
from tests.clusters import HandCluster, certificates, write_models
from tests.support import bits, cli_json, run

SIZE = {"n": 6400, "chunk_size": 64}


def uniform(rng, n):
    return rng.random(n)


def configuration(authority, certificate, key, roles=("scheduler", "worker", "client")):
    settings = {"require-encryption": True, "tls.ca-file": authority}
    settings |= {f"tls.{role}.{part}": path for role in roles for part, path in (("cert", certificate), ("key", key))}
    return {f"distributed.comm.{name}": value for name, value in settings.items()}


def environment(settings):
    return {f"DASK_{name.upper().replace('.', '__').replace('-', '_')}": str(value) for name, value in settings.items()}


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    files = certificates(folder)
    with HandCluster(folder, environment(configuration(*files)), flags=["--protocol", "tls"]) as cluster:
        cluster.worker(flags=["--protocol", "tls"])
        yield cluster, files


def test_a_certificate_from_dasks_configuration_or_a_clients_own_is_accepted(secured, tmp_path):
    (cluster, files), (models, _) = secured, write_models(tmp_path)
    assert cluster.address.startswith("tls://")
    env = os.environ | environment(configuration(*files, roles=["client"]))
    found = cli_json("run", f"{models}:straggler", "-n", 640, "--seed", 1, "--scheduler", cluster.file, env=env)
    assert found["estimates"][0]["value"] == run(f"{models}:straggler", n=640).estimate().value
    security = Security(
        require_encryption=True, tls_ca_file=files[0], tls_client_cert=files[1], tls_client_key=files[2]
    )
    with Client(cluster.address, security=security, set_as_default=False) as client:
        assert bits(run(uniform, workers=None, client=client, **SIZE)) == bits(run(uniform, **SIZE))


@pytest.mark.parametrize("fault", ["no TLS settings", "no certificate", "a stranger's certificate", "plain TCP"])
def test_a_client_without_a_trusted_certificate_is_turned_away(secured, fault, tmp_path):
    cluster, files = secured
    settings = {
        "no certificate": configuration(files[0], None, None),
        "a stranger's certificate": configuration(files[0], *certificates(tmp_path, "stranger")[1:]),
    }.get(fault, {}) | {"distributed.comm.timeouts.connect": "2s"}
    address = cluster.address.replace("tls://", "tcp://") if fault == "plain TCP" else cluster.address
    with (
        dask.config.set(settings),
        pytest.raises(mc.ClusterError, match=r"cannot be reached: .*distributed\.comm\.tls"),
    ):
        run(uniform, workers=None, client=address, **SIZE)


def test_the_default_cluster_encrypts_if_the_configuration_requires_it(tmp_path):
    with dask.config.set(configuration(*certificates(tmp_path))):
        assert bits(run(uniform, workers=1, **SIZE)) == bits(run(uniform, **SIZE))
