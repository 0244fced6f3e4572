"""docs/api.md against the code. What is public is kept for ever, so nothing may slip into it."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest
import typer

import neurorelay
from neurorelay import cli, plugin
from neurorelay.chips.trained import Trained
from neurorelay.recording.preview import Preview

PACKAGE = Path(neurorelay.__file__).parent
ROOT = PACKAGE.parents[1]
SUITE = "neurorelay.rig.conformance"
POSITIONAL = {"address", "out", "start", "stop", "channels", "duration"}
POSITIONAL |= {"band", "rule", "samples", "width"}  # each the main argument of its call


def table(heading):
    """Each row's first cell as plain text, and the code in its second."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.*?) \| (.*?) \|", section, re.M)[1:]
    return {re.sub(r"\]\(.*?\)|[`\[]", "", a): set(re.findall("`(.*?)`", b)) for a, b in rows}


MODULES = table("Modules")


def members(kind):
    return {name for name in {*dir(kind), *kind.__annotations__} if not name.startswith("_")}


def commands(group):
    for name, command in group.commands.items():
        nested = getattr(command, "commands", None)
        yield from (f"{name} {each}" for each in nested) if nested else [name]


def is_public(dotted):
    homes = [each for each in MODULES if f"{dotted}.".startswith(f"{each}.")]
    if not homes:
        return False
    module = max(homes, key=len)
    name = dotted[len(module) + 1 :].partition(".")[0]
    return name in {"", *MODULES[module]} or (module, name) == (SUITE, "*")


def test_the_commands_are_those_listed():
    listed = set().union(*table("Commands").values())
    assert set(commands(typer.main.get_command(cli.app))) == listed


def test_no_summary_in_the_help_is_cut_short(run_here):
    assert "..." not in run_here().partition("Commands:")[2]


@pytest.mark.parametrize("name", sorted(MODULES.keys() - {SUITE}))
def test_a_public_module_exports_what_is_listed(name):
    module = importlib.import_module(name)
    assert set(module.__all__) == MODULES[name]
    assert all(getattr(module, each) for each in module.__all__)


def test_the_members_are_those_listed():
    listed = table("Members")
    assert listed.pop("Board") == members(neurorelay.Board)
    assert listed.pop("Recording") == members(neurorelay.Recording)
    assert listed.pop("a preview") == members(Preview)
    assert listed.pop("a model") <= members(Trained)
    for name, kept in listed.items():
        kind = getattr(plugin, name)
        assert kept <= members(kind) | set(kind.__init__.__code__.co_names)


def test_a_recording_and_a_board_set_no_public_attribute():
    for kind in (neurorelay.Board, neurorelay.Recording, Preview):
        for node in ast.walk(ast.parse(inspect.getsource(kind))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert not re.fullmatch(r"self\.[a-z]\w*", ast.unparse(node))


def test_options_are_keywords():
    for name in MODULES.keys() - {SUITE, "neurorelay.plugin"}:
        module = importlib.import_module(name)
        found = [getattr(module, each) for each in module.__all__]
        for kind in filter(inspect.isclass, list(found)):
            found += [value for key, value in vars(kind).items() if not key.startswith("_")]
        for function in filter(inspect.isfunction, found):
            for each in inspect.signature(function).parameters.values():
                if each.default is not each.empty and each.name not in POSITIONAL:
                    assert each.kind is each.KEYWORD_ONLY, (function, each.name)


def test_other_modules_export_nothing_and_say_that_they_are_private():
    others = ROOT / "protocol" / "neurorelay_protocol", ROOT / "gateware" / "neurorelay_gateware"
    for package in (PACKAGE, *others):
        for path in package.rglob("*.py"):
            parts = path.relative_to(package.parent).with_suffix("").parts
            name = ".".join(parts).removesuffix(".__init__")
            if name not in MODULES:
                text = path.read_text(encoding="utf-8")
                assert "__all__" not in text, name
                parent, _, last = name.rpartition(".")
                if parent in {"", *MODULES} and not last.startswith("_"):
                    assert "Private: see docs/api.md." in text, name


def test_the_manual_and_the_examples_use_only_what_is_public():
    used = set()
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]:
        text = path.read_text(encoding="utf-8").replace('entry-points."neurorelay.chips"', "")
        names = re.findall(r"(?<![-/\w])neurorelay(?:\.\w+)+", text)
        for module, imported in re.findall(r"from (neurorelay\S*) import \(?([\w, *]+)", text):
            names += [f"{module}.{each.split()[0]}" for each in imported.split(",")]
        used |= {(name, path.name) for name in names}
    assert len(used) > 30
    assert not [each for each in used if not is_public(each[0])]


def test_every_stored_sample_is_listed_and_opened_by_a_test(fixtures):
    listed = set().union(*table("Stored formats").values())
    chips = [path.name.lstrip("_") for path in (PACKAGE / "chips").iterdir() if path.is_dir()]
    vectors = tuple(f"{name}-" for name in ("protocol", "ble", "preview", *chips))  # of the wires
    assert {each.name for each in fixtures.iterdir() if not each.name.startswith(vectors)} == listed
    tests = [*ROOT.glob("*/tests/test_*.py"), *ROOT.glob("hil_tests/test_*.py")]
    text = "".join(path.read_text(encoding="utf-8") for path in tests)
    assert not [name for name in listed if name not in text]
