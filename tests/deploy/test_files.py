"""The deployment files pass their own tools' checks, and agree with the program."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from urllib.parse import urlsplit

import yaml
from processes import ROOT, run_command, start_node

BINARY = ROOT / "target/debug/closer"
TOOLS = Path(sys.executable).parent
DOCKERFILE = (ROOT / "Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"^ENV (\w+)=(\S+)$", DOCKERFILE, re.MULTILINE))
SECRETS = {"CLOSER_CLUSTER_SECRET": "s" * 64, "CLOSER_ADMIN_TOKEN": "t" * 64}


def parse_port(address):
    return urlsplit(address if "//" in address else f"//{address}").port


class Files(unittest.TestCase):
    def setUp(self):
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def check_settings(self, toml, variables, flags=()):
        """The settings that `closer check` resolves. Fails on any warning but the disk's."""
        file = self.scratch / "closer.toml"
        file.write_text(toml)
        variables = {"HOME": self.scratch, **variables, "CLOSER_CONFIG": file}
        report = json.loads(
            run_command(BINARY, "check", file, "--format", "json", *flags, env=variables)
        )
        warnings = [
            warning for warning in report["warnings"] if "file system of data_dir" not in warning
        ]
        self.assertEqual(warnings, [])
        return {key: setting["value"] for key, setting in report["settings"].items()}

    def test_the_dockerfile(self):
        run_command(TOOLS / "hadolint", ROOT / "Dockerfile")
        settings = self.check_settings('origin = "http://origin"', IMAGE_VARIABLES | SECRETS)
        self.assertIn(f"EXPOSE {parse_port(settings['listen'])}\n", DOCKERFILE)
        self.assertIn(f"VOLUME {settings['data_dir']}\n", DOCKERFILE)

        program, *arguments = json.loads(
            re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.M)[1]
        )
        self.assertEqual(program, "closer")
        with start_node(BINARY) as url:
            self.assertEqual(
                run_command(BINARY, *arguments, env={"CLOSER_ADMIN_URL": url}), "ready\n"
            )

    def test_cargo_accepts_what_dockerignore_lets_through(self):
        for pattern in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
            for path in ROOT.glob(pattern):
                copy = self.scratch / path.relative_to(ROOT)
                copy.parent.mkdir(parents=True, exist_ok=True)
                (shutil.copytree if path.is_dir() else shutil.copy)(path, copy)
        run_command(
            "cargo", "metadata", "--locked", "--no-deps", "--format-version=1", cwd=self.scratch
        )

    def test_compose(self):
        directory = ROOT / "deploy/compose"
        options = {"cwd": directory, "env": os.environ | SECRETS, "stderr": subprocess.PIPE}
        services = yaml.safe_load(
            run_command("docker-compose", "-f", "compose.yaml", "config", **options)
        )
        services = services["services"]
        for service in services.values():
            for volume in service.get("volumes", []):
                source = volume.split(":")[0] if isinstance(volume, str) else volume["source"]
                self.assertTrue("/" not in source or Path(source).exists(), source)

        scrape = yaml.safe_load((ROOT / "dashboards/prometheus/prometheus.yml").read_text())
        targets = scrape["scrape_configs"][0]["static_configs"][0]["targets"]
        nodes = {name: service for name, service in services.items() if "build" in service}
        self.assertEqual(len(nodes), 3)
        for service in nodes.values():
            variables = IMAGE_VARIABLES | service["environment"]
            toml = (directory / "closer.toml").read_text()
            settings = self.check_settings(toml, variables, service["command"][1:])
            admin = parse_port(settings["admin_listen"])
            self.assertEqual(targets, [f"{name}:{admin}" for name in nodes])
            self.assertEqual(settings["peers"], [f"http://{target}" for target in targets])
            self.assertEqual(parse_port(variables["CLOSER_ADMIN_URL"]), admin)

    def test_kubernetes(self):
        file = ROOT / "deploy/kubernetes/closer.yaml"
        run_command(TOOLS / "kubernetes-validate", "--strict", file)
        objects = {
            (o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(file.read_text())
        }
        stateful = objects["StatefulSet", "closer"]["spec"]
        [container] = stateful["template"]["spec"]["containers"]
        variables = {item["name"]: item.get("value", "x" * 64) for item in container["env"]}
        toml = objects["ConfigMap", "closer"]["data"]["closer.toml"]
        settings = self.check_settings(toml, IMAGE_VARIABLES | variables)

        ports = {item["name"]: item["containerPort"] for item in container["ports"]}
        listeners = {
            "viewers": parse_port(settings["listen"]),
            "admin": parse_port(settings["admin_listen"]),
        }
        self.assertEqual(ports, listeners)
        self.assertEqual(settings["peer_dns"], f"http://{stateful['serviceName']}:{ports['admin']}")
        self.assertEqual(parse_port(variables["CLOSER_ADMIN_URL"]), ports["admin"])
        self.assertTrue(
            objects["Service", stateful["serviceName"]]["spec"]["publishNotReadyAddresses"]
        )
        volume = stateful["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]["storage"]
        self.assertLess(settings["capacity"], int(volume.removesuffix("Gi")) << 30)

        with start_node(BINARY) as url:
            path = f"{BINARY.parent}:{os.environ['PATH']}"
            command = container["lifecycle"]["preStop"]["exec"]["command"]
            self.assertIn(
                "is drained", run_command(*command, env={"PATH": path, "CLOSER_ADMIN_URL": url})
            )

    def test_systemd(self):
        directory, unit = ROOT / "deploy/systemd", self.scratch / "closer.service"
        text = (directory / unit.name).read_text()
        # systemd-analyze requires each program that the unit names to exist.
        unit.write_text(text.replace("/usr/local/bin/closer", str(BINARY)))
        # It only warns of a key that it does not know.
        self.assertNotIn(unit.name, run_command("systemd-analyze", "verify", unit))
        # Either makes openat2 fail.
        self.assertNotRegex(text, r"(?m)^(RestrictSUIDSGID|DynamicUser)=")
        self.assertRegex(text, r"(?m)^After=.*time-sync\.target")
        settings = self.check_settings((directory / "closer.toml").read_text(), SECRETS)
        cache = re.search(r"^CacheDirectory=(.+)", text, re.MULTILINE)[1]
        self.assertEqual(settings["data_dir"], f"/var/cache/{cache}")
