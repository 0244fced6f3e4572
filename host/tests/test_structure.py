"""Rules of the source tree, and of the manual."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import neurorelay
from neurorelay.chips import chip_names

PACKAGE = Path(neurorelay.__file__).parent
ROOT = PACKAGE.parents[1]
FLOORS = [
    {"_errors", "_version", "_units", "_limits", "_spans", "_firmware", "_cache", "analysis"},
    {"signals", "_html"},
    {"chips", "links", "flash"},
    {"recording", "emulator"},
    set(),  # every other top-level module: the board and the recorder
    {"cli", "rig", "__main__"},
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def floor(name):
    return next((n for n, names in enumerate(FLOORS) if name in names), FLOORS.index(set()))


def test_imports_run_downward():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert floor(node.module.split(".")[0]) <= floor(parts[0]), (path, node.module)
                checked += 1
    assert checked > 50


def test_no_chip_is_named_outside_its_folder():
    for chip in chip_names():
        for path in [*PACKAGE.rglob("*.py"), *(ROOT / "firmware" / "relay").rglob("*.py")]:
            if path.parent.name != chip:
                assert not re.search(rf"[\"'.]{chip}[\"'. ]", path.read_text(encoding="utf-8")), (
                    path
                )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_manual_lead_somewhere(page):
    for target in re.findall(r"\]\(([^):#]+)[#)]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", ["README.md", "docs/recording.md"])
def test_the_python_examples_run_as_written(page, tmp_path):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    subprocess.run([sys.executable, "-W", "error", "-c", code], cwd=tmp_path, check=True)


def test_an_emulator_has_loaded_its_filters_before_its_first_frame():
    code = (
        "import sys; from neurorelay.emulator.world import Options, World\n"
        "World(Options('cs16')).close(); assert 'scipy.signal' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
