"""Stock clients with their default settings.

Each client's program takes the ports of two members of an empty group, makes its own checks, and prints
"passed". It must print nothing else, so a warning from the client fails the test too.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
async def check(dev, connect):
    members = await dev().members()
    for member in members:
        await connect(member)

    def check(*command, **options):
        ports = [str(member["appPort"]) for member in members[:2]]
        done = subprocess.run([*command, *ports], capture_output=True, text=True, timeout=200, **options)
        assert (done.returncode, done.stdout, done.stderr) == (0, "passed\n", "")

    return check


@pytest.mark.parametrize("requirements", ["requirements.txt", "requirements-resp2.txt"])
def test_redis_py(check, tmp_path, requirements):
    project, packages = HERE / "redis-py", tmp_path / "packages"
    install = ["install", "--quiet", "--target", packages, "--requirement", project / requirements]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    check(sys.executable, project / "check.py", env=os.environ | {"PYTHONPATH": str(packages)})


@pytest.mark.parametrize("package", ["ioredis", "ioredis-5"])
def test_ioredis(check, need, tmp_path, package):
    project = shutil.copytree(HERE / "ioredis", tmp_path / "ioredis")
    subprocess.run(
        [need("npm"), "ci", "--no-audit", "--no-fund", "--ignore-scripts"], cwd=project, check=True
    )
    check(need("node"), project / "check.mjs", package)


def test_go_redis(check, need, tmp_path):
    build = [need("go"), "build", "-buildvcs=false", "-o", tmp_path / "check"]
    subprocess.run(build, cwd=HERE / "go-redis", check=True)
    check(tmp_path / "check")
