"""`cargo install` gives a binary that needs nothing from the checkout.

The builds are unoptimised and share target/, unless TEST_RELEASE is set.
"""

import os
import shutil
import tarfile
import tempfile
import tomllib
import unittest
import urllib.request
from pathlib import Path

from processes import ROOT, TIMEOUT_SECONDS, run_command, start_node

BUILD_TIMEOUT_SECONDS = 1800
VERSION = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]


class Install(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_from_a_git_url(self):
        commit = run_command("git", "rev-parse", "HEAD", cwd=ROOT).strip()
        self.install("--git", ROOT.as_uri(), "--rev", commit)
        self.assert_runs()

    def test_from_the_package(self):
        run_command(
            "cargo", "package", "--locked", "--no-verify", "--allow-dirty", cwd=ROOT, timeout=300
        )
        with tarfile.open(ROOT / f"target/package/closer-{VERSION}.crate") as crate:
            crate.extractall(self.home)
        source = self.home / f"closer-{VERSION}"
        self.install("--path", source)
        shutil.rmtree(source)
        self.assert_runs()

    def install(self, *source):
        profile = [] if os.environ.get("TEST_RELEASE") else ["--debug"]
        built = "dev" if profile else "release"
        run_command("cargo", "clean", "--profile", built, "--package", "closer", cwd=ROOT)
        directory_flags = ["--root", self.home, "--target-dir", ROOT / "target"]
        output = run_command(
            "cargo",
            "install",
            "--locked",
            *profile,
            *directory_flags,
            *source,
            timeout=BUILD_TIMEOUT_SECONDS,
        )
        # In a shared target/, Cargo could take another source's build for this one's.
        self.assertRegex(output, r"Compiling\S* closer ")

    def assert_runs(self):
        binary, isolated_options = self.home / "bin/closer", {"cwd": self.home, "env": {}}
        self.assertEqual(
            run_command(binary, "--version", **isolated_options), f"closer {VERSION}\n"
        )
        demo = run_command(binary, "demo", "--port", "0", "--windows", "1", **isolated_options)
        self.assertIn("no cache", demo)

        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with start_node(binary) as url:
            with direct.open(f"{url}/a.m4s", timeout=TIMEOUT_SECONDS) as response:
                self.assertEqual(response.read(), b"media")
            page = urllib.request.Request(f"{url}/admin/placement", headers={"Accept": "text/html"})
            with direct.open(page, timeout=TIMEOUT_SECONDS) as response:
                self.assertIn(b"Cached units", response.read())
