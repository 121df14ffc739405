"""The last release beside this one: its SDK on new sidecars, and its apps and tests on the new SDK.

`tests/released` takes it from git history.
"""

import os
import subprocess
import sys
from pathlib import Path

import frappe_sdk
import pytest

from harness import FRAPPE


def run_released_tests(released, tests, scratch, **variables):
    """Returns where the SDK that they imported is."""
    environment = os.environ | {"FRAPPE_BIN": str(Path(FRAPPE).resolve())} | variables

    def python(*args):
        done = subprocess.run(
            [sys.executable, *args], cwd=released, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    python("-m", "pytest", "--quiet", "--basetemp", scratch, f"tests/python/{tests}")
    return Path(python("-c", "import frappe_sdk; print(frappe_sdk.__file__)").strip())


@pytest.mark.parametrize("tests", ["test_sdk.py", "test_epochs.py"])
def test_the_released_sdk_passes_its_own_tests_on_new_sidecars(released, tests, tmp_path):
    """Those tests also drive `frappe dev` and read its JSON, as a script of that release would."""
    sdk = released / "sidecar/sdk/python"
    imported = run_released_tests(released, tests, tmp_path, PYTHONPATH=str(sdk))
    assert imported.is_relative_to(sdk), "the installed SDK hides the released one"


@pytest.mark.parametrize(
    "tests",
    [
        "test_sdk.py",
        "test_epochs.py",
        "test_ledger.py",
        "test_package.py::test_the_readmes_counter_is_short_and_counts_across_members",
    ],
)
def test_the_new_sdk_passes_the_released_tests_of_the_public_interface(released, tests, tmp_path):
    """They run the released ledger and counter too. The other released tests are about private modules."""
    assert run_released_tests(released, tests, tmp_path) == Path(frappe_sdk.__file__)
