"""The text of a DaskJob's manifest."""

import base64
import re
from dataclasses import dataclass, field
from typing import Any

from mcdist.submission.driver_spec import TICKET_VARIABLE

SPEC_FILE = "mcdist-order.json"
VOLUME_PATH = "/data"
_JOB_PATH = "/job"
_PORT = 8786
# The driver and the scheduler each use one core, and hold no samples.
_SMALL_RESOURCES = {"requests": {"cpu": "1", "memory": "1Gi"}}


@dataclass(frozen=True)
class Pods:
    """The settings of a DaskJob's pods.

    `secret`, `service_account` and `volume_claim` apply to the driver alone: workers need no credentials and no disk.
    """

    image: str
    workers: int = 4
    cores: int = 1  # of a worker's pod, with one process each
    memory: str = "2Gi"
    namespace: str | None = None
    env: dict[str, str] = field(default_factory=dict)
    secret: str | None = None
    service_account: str | None = None
    volume_claim: str | None = None


def manifest(name: str, pods: Pods, files: dict[str, bytes]) -> str:
    """The YAML of a ConfigMap that holds `files`, by their paths in the pod, and of the DaskJob that runs them."""
    metadata = {"name": name} | ({"namespace": pods.namespace} if pods.namespace else {})
    keys = {path: f"{i}-{re.sub(r'[^A-Za-z0-9.]+', '-', path)[-60:]}" for i, path in enumerate(files)}
    config_map: dict[str, Any] = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata}
    for path, data in files.items():
        try:
            section, content = "data", data.decode()
        except UnicodeError:
            section, content = "binaryData", base64.b64encode(data).decode()
        config_map.setdefault(section, {})[keys[path]] = content
    spec = {"job": {"spec": _driver(name, pods, keys)}, "cluster": {"spec": _cluster(name, pods)}}
    job = {"apiVersion": "kubernetes.dask.org/v1", "kind": "DaskJob", "metadata": metadata, "spec": spec}
    return _yaml([config_map, job])


def _container(name: str, pods: Pods, command: list[str], resources: dict[str, Any]) -> dict[str, Any]:
    # Kubernetes expands $(NAME) in a variable's value, and reads $$ as a plain $.
    env = [{"name": key, "value": value.replace("$", "$$")} for key, value in pods.env.items()]
    return {"name": name, "image": pods.image, "command": command, "env": env, "resources": resources}


def _driver(name: str, pods: Pods, keys: dict[str, str]) -> dict[str, Any]:
    """The spec of the driver's pod. `keys` maps each file's path to its key in the ConfigMap."""
    container = _container("driver", pods, ["mcdist", "drive", SPEC_FILE], _SMALL_RESOURCES)
    # A restarted container keeps its pod's id, and so its cancellation; a job that is created anew does not.
    container["env"].append({"name": TICKET_VARIABLE, "valueFrom": {"fieldRef": {"fieldPath": "metadata.uid"}}})
    container |= {"workingDir": _JOB_PATH, "volumeMounts": [{"name": "job", "mountPath": _JOB_PATH}]}
    items = [{"key": key, "path": path} for path, key in keys.items()]
    volumes: list[Any] = [{"name": "job", "configMap": {"name": name, "items": items}}]
    pod = {"restartPolicy": "OnFailure", "containers": [container], "volumes": volumes}
    if pods.secret:
        container["envFrom"] = [{"secretRef": {"name": pods.secret}}]
    if pods.volume_claim:
        container["volumeMounts"].append({"name": "data", "mountPath": VOLUME_PATH})
        volumes.append({"name": "data", "persistentVolumeClaim": {"claimName": pods.volume_claim}})
        pod["securityContext"] = {"fsGroup": 1000}  # type: ignore[assignment]  # an image need not run as root
    return pod | ({"serviceAccountName": pods.service_account} if pods.service_account else {})


def _cluster(name: str, pods: Pods) -> dict[str, Any]:
    """The spec of the job's Dask cluster: its workers, its scheduler and the scheduler's service."""
    size = {"cpu": str(pods.cores), "memory": pods.memory}
    command = ["dask", "worker", "$(DASK_SCHEDULER_ADDRESS)", "--name", "$(DASK_WORKER_NAME)", "--no-dashboard"]
    command += ["--nworkers", str(pods.cores), "--nthreads", "1"]
    worker = _container("worker", pods, command, {"requests": size, "limits": size})
    scheduler = _container("scheduler", pods, ["dask", "scheduler", "--port", str(_PORT)], _SMALL_RESOURCES)
    ports = {"tcp-comm": _PORT, "http-dashboard": _PORT + 1}  # the operator looks for these names
    scheduler["ports"] = [{"name": key, "containerPort": port, "protocol": "TCP"} for key, port in ports.items()]
    scheduler["readinessProbe"] = {"tcpSocket": {"port": "tcp-comm"}, "periodSeconds": 5}
    service = {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [{"name": key, "port": port, "targetPort": key, "protocol": "TCP"} for key, port in ports.items()],
    }
    return {
        "worker": {"replicas": pods.workers, "spec": {"containers": [worker]}},
        "scheduler": {"spec": {"containers": [scheduler]}, "service": service},
    }


def _yaml(documents: list[dict[str, Any]]) -> str:
    import yaml

    class Dumper(yaml.SafeDumper):
        """Writes a repeated value in full each time, and not as a YAML alias."""

        def ignore_aliases(self, data: Any) -> bool:
            return True

    def text(dumper: Any, value: str) -> Any:
        # Kubernetes reads y, 1e3 and 0o7 as a boolean and numbers, though PyYAML would leave them unquoted.
        plain = re.fullmatch(r"[A-Za-z/][\w./-]+", value, re.ASCII)
        return dumper.represent_scalar("tag:yaml.org,2002:str", value, None if plain else "|" if "\n" in value else '"')

    Dumper.add_representer(str, text)
    return str(yaml.dump_all(documents, Dumper=Dumper, sort_keys=False, width=120))
