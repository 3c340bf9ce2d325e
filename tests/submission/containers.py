"""Standing in for Kubernetes and Docker: strict schemas, and a container's command run as a plain process."""

import base64
import contextlib
import functools
import importlib.metadata
import os
import re
import socket
import sys
from pathlib import Path

import jsonschema
import yaml

from tests.support import wait_until
from tests.unattended import started


@functools.cache
def _schema(kind):
    (file,) = (each for each in importlib.metadata.files("dask-kubernetes") if each.match(f"crds/{kind.lower()}.yaml"))
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    (version,) = definition["spec"]["versions"]
    schema = _closed(version["schema"]["openAPIV3Schema"])
    api = f"{definition['spec']['group']}/{version['name']}"
    name = {"type": "string", "pattern": "^[a-z]([a-z0-9-]*[a-z0-9])?$", "maxLength": 63 - len("-scheduler")}
    metadata = _closed({"type": "object", "required": ["name"], "properties": {"name": name, "namespace": name}})
    schema["properties"] |= {"apiVersion": {"const": api}, "kind": {"const": kind}, "metadata": metadata}
    return schema


def _closed(schema):
    """The operator's schemas let unknown fields pass, and Kubernetes then drops them without a word."""
    if "items" in schema:
        schema = schema | {"items": _closed(schema["items"])}
    if "properties" in schema:
        properties = {name: _closed(each) for name, each in schema["properties"].items()}
        schema = {"additionalProperties": False} | schema | {"properties": properties}
    return schema


def validate(document):
    jsonschema.Draft7Validator(_schema(document["kind"])).validate(document)


def mount(config_map, volume, folder):
    for item in volume["configMap"]["items"]:
        assert re.fullmatch(r"[-._a-zA-Z0-9]+", item["key"]) and ".." not in Path(item["path"]).parts
        path = folder / item["path"]
        path.parent.mkdir(parents=True, exist_ok=True)
        text = config_map["data"].get(item["key"])
        path.write_bytes(base64.b64decode(config_map["binaryData"][item["key"]]) if text is None else text.encode())


def process_of(container, provided):
    """A container's command and variables, with $(NAME) and $$ expanded as Kubernetes does it."""
    variables = dict(provided)

    def expand(text):
        return re.sub(r"\$\$|\$\((\w+)\)", lambda match: variables.get(match[1], match[0]) if match[1] else "$", text)

    for each in container.get("env", []):
        variables[each["name"]] = expand(each["value"]) if "value" in each else provided["pod uid"]
    variables.pop("pod uid", None)
    return [expand(word) for word in container["command"]], environment(variables)


def environment(variables):
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | variables


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def on_loopback(words, port):
    """A container has a network of its own. Here its port is a free one, and nothing listens beyond loopback."""
    words = [word.replace("//scheduler:", "//127.0.0.1:").replace("8786", str(port)) for word in words]
    return words + (["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"] if words[0] == "dask" else [])


@contextlib.contextmanager
def services(processes, port, folder):
    """Run a scheduler and its workers, each given as its command and its variables, in an empty folder."""
    folder.mkdir()
    with contextlib.ExitStack() as stack:
        for words, variables in processes:
            process = stack.enter_context(started(on_loopback(words, port), env=variables, cwd=folder))
            stack.callback(process.wait, 60)
            stack.callback(process.terminate)  # a nanny that is killed leaves its worker behind
            wait_until(lambda: _listens(port))
        yield


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
