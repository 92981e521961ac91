"""The README says what the locked dependencies bring with them."""

import importlib.metadata
import re
import tomllib
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text("utf-8")
LOCKED = {each["name"]: each for each in tomllib.loads((ROOT / "uv.lock").read_text())["package"]}


def dependencies(package, *, extras=False):
    direct = package.get("dependencies", [])
    optional = package.get("optional-dependencies", {}).values() if extras else ()
    names = {each["name"] for some in (direct, *optional) for each in some}
    return names.union(*(dependencies(LOCKED[name]) for name in names))


def test_every_copyleft_dependency_is_named():
    copyleft = set()
    for name in dependencies(LOCKED["coremark"], extras=True):
        with suppress(importlib.metadata.PackageNotFoundError):  # it is for another system
            fields = importlib.metadata.metadata(name).items()
            if any(
                re.search(r"^(Classifier|License).{0,90}(GPL|MPL)", f"{key} {text}") for key, text in fields
            ):
                copyleft.add(name)
    assert "pikepdf" in copyleft
    assert {name for name in copyleft if name not in README} == set()


def test_the_oldest_macos_is_that_of_the_wheels():
    def oldest(name):
        wheels = " ".join(wheel["url"] for wheel in LOCKED[name].get("wheels", []))
        return min(map(int, re.findall(r"macosx_(\d+)_\d+_(?:arm64|universal2)", wheels)), default=0)

    assert f"macOS {max(map(oldest, dependencies(LOCKED['coremark'])))}" in README
