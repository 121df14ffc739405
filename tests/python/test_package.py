"""What ties the package to the rest of the repository."""

import importlib.metadata
import subprocess
import sys
import tomllib
from pathlib import Path

import frappe_sdk
from frappe_sdk import _log_pb2 as pb

from harness import REPOSITORY, eventually


def test_the_generated_code_is_what_the_proto_file_gives(tmp_path):
    subprocess.run([REPOSITORY / "sidecar/sdk/python/generate", tmp_path], check=True)
    for name in "_log_pb2.py", "_log_pb2.pyi":
        installed = Path(frappe_sdk.__file__).with_name(name)
        assert installed.read_text() == (tmp_path / name).read_text(), "run sidecar/sdk/python/generate"


def test_the_enums_are_those_of_the_proto_file():
    for ours, theirs in (frappe_sdk.Reason, pb.Reason), (frappe_sdk.Outcome, pb.Outcome):
        assert {f"{ours.__name__.upper()}_{member.name}": member.value for member in ours} == dict(
            theirs.items()
        )


def test_the_package_is_typed_and_has_the_workspaces_version():
    workspace = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]
    assert importlib.metadata.version("frappe-sdk") == workspace["package"]["version"]
    assert Path(frappe_sdk.__file__).with_name("py.typed").exists()


async def test_the_readmes_counter_is_short_and_counts_across_members(dev, tmp_path):
    source = (REPOSITORY / "README.md").read_text().split("```python\n")[1].split("```")[0]
    assert len(source.splitlines()) <= 30
    assert source == (REPOSITORY / "sidecar/sdk/python/examples/counter.py").read_text()
    (tmp_path / "counter.py").write_text(source)
    group = dev("--", sys.executable, tmp_path / "counter.py")

    def counts():
        printed = [log.read_text().split() for log in group.dir.glob("members/*/app.log")]
        return [(int(words[4]), int(words[8])) for words in printed if len(words) == 9]

    await eventually("each member has counted", lambda: len(counts()) == 3)
    assert sorted(mine for mine, _ in counts()) == [1, 2, 3]
    assert all(mine <= read <= 3 for mine, read in counts())
