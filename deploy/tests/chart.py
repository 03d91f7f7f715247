"""Renders the chart, and does for its pod what a kubelet would."""

import base64
import json
import re
from pathlib import Path
from typing import Any

import yaml
from programs import CHART, HELM, loopback_ip, run

Object = dict[str, Any]


def render(values: Object, release: str = "shop") -> list[Object]:
    command = [HELM, "template", release, CHART, "--namespace=prod", "--values=-"]
    return [item for item in yaml.safe_load_all(run(*command, stdin=json.dumps(values))) if item]


def of_kind(objects: list[Object], kind: str) -> list[Object]:
    return [item for item in objects if item["kind"] == kind]


def pod_template(objects: list[Object]) -> Object:
    [deployment] = of_kind(objects, "Deployment")
    return deployment["spec"]["template"]


def secret(name: str, texts: dict[str, str]) -> Object:
    data = {key: base64.b64encode(text.encode()).decode() for key, text in texts.items()}
    return {"kind": "Secret", "metadata": {"name": name}, "data": data}


class Pod:
    """Has its files in a folder, and a loopback address."""

    def __init__(self, objects: list[Object], folder: Path) -> None:
        self.objects = objects
        self.ip = loopback_ip()
        self.root = folder / self.ip
        spec = pod_template(objects)["spec"]
        [self.container] = spec["containers"]
        self.ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        self.env = {item["name"]: self._value_of(item) for item in self.container["env"]}
        self.arguments = [
            re.sub(r"\$\((\w+)\)", lambda found: self.env[found[1]], self._localise(argument))
            for argument in self.container["args"]
        ]
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            mounted = self.root / mount["mountPath"].lstrip("/")
            mounted.mkdir(parents=True)
            for name, text in self._files_of(volumes[mount["name"]]).items():
                (mounted / name).write_text(text)

    def _localise(self, text: str) -> str:
        return text.replace("/etc/", f"{self.root}/etc/").replace("0.0.0.0", self.ip)

    def _data(self, kind: str, name: str) -> dict[str, str]:
        [found] = [item for item in of_kind(self.objects, kind) if item["metadata"]["name"] == name]
        if kind == "Secret":
            return {key: base64.b64decode(text).decode() for key, text in found["data"].items()}
        return {key: self._localise(text) for key, text in found["data"].items()}

    def _value_of(self, variable: Object) -> str:
        if "value" in variable:
            return variable["value"]
        if variable["valueFrom"] == {"fieldRef": {"fieldPath": "status.podIP"}}:
            return self.ip
        reference = variable["valueFrom"]["secretKeyRef"]
        data, key = self._data("Secret", reference["name"]), reference["key"]
        return data.get(key, "") if reference.get("optional") else data[key]

    def _files_of(self, volume: Object) -> dict[str, str]:
        if "configMap" in volume:
            return self._data("ConfigMap", volume["configMap"]["name"])
        data = self._data("Secret", volume["secret"]["secretName"])
        return {item["path"]: data[item["key"]] for item in volume["secret"]["items"]}
