"""The last release's SDK on this release's sidecars. `tests/released` takes it from git history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harness import FRAPPE


@pytest.fixture
def released():
    """The last release's source tree. Without it the test is skipped, which in CI is a failure."""
    source = os.environ.get("FRAPPE_RELEASED_SOURCE")
    if not source:
        assert "CI" not in os.environ, "FRAPPE_RELEASED_SOURCE is not set"
        pytest.skip("this test needs FRAPPE_RELEASED_SOURCE=$(tests/released source)")
    return Path(source)


@pytest.mark.parametrize("tests", ["test_sdk.py", "test_epochs.py"])
def test_the_released_sdk_passes_its_own_tests_on_new_sidecars(released, tests, tmp_path):
    """Those tests also drive `frappe dev` and read its JSON, as a script of that release would."""
    sdk = released / "sidecar/sdk/python"
    environment = os.environ | {"PYTHONPATH": str(sdk), "FRAPPE_BIN": str(Path(FRAPPE).resolve())}

    def python(*args):
        done = subprocess.run(
            [sys.executable, *args], cwd=released, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    imported = python("-c", "import frappe_sdk; print(frappe_sdk.__file__)")
    assert Path(imported.strip()).is_relative_to(sdk), "the installed SDK hides the released one"
    python("-m", "pytest", "--quiet", "--basetemp", tmp_path, f"tests/python/{tests}")
