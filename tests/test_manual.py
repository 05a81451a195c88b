"""The manual names all that is public, and only what there is."""

import re

import pytest
from msgspec import inspect

import command_reference
from streamid.config.schema import Config
from streamid.estimate import Estimate
from streamid.feeder_state import FeederState
from support import ROOT

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}
REFERENCE = {path.stem: text for path, text in PAGES.items() if path.parent.name == "reference"}
SOURCE = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("streamid/**/*.py"))
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: str(path.relative_to(ROOT)))


def anchors(text):
    headings = re.findall(r"(?m)^#+ (.+)", re.sub(r"(?s)```.*?```", "", text))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_each_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(PAGES[path]), f"{target}#{anchor}"


@each_page
def test_each_module_that_is_named_is_there(page):
    folders = ROOT, ROOT / "streamid", ROOT / "streamid/estimation"
    for name in re.findall(r"[` ]([\w/]+/\w+\.py)", PAGES[page]):
        assert any((folder / name).exists() for folder in folders), name


@each_page
def test_each_command_takes_the_flags_that_it_is_given(page):
    for program, name, rest in re.findall(
        r"(?m)(?:^|`|bin/)(streamid(?:-sim)?) (\w[\w-]*)([^`#\n]*)", PAGES[page]
    ):
        if flags := set(re.findall(r"[ \[](--?[a-z][a-z-]*)", rest)):
            assert flags <= {
                flag for own in command_reference.PROGRAMS[program].commands[name].params for flag in own.opts
            }, name


def test_the_page_of_commands_is_up_to_date():
    assert REFERENCE["commands"] == command_reference.text(), "run tests/command_reference.py"


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\(([\w/-]+\.md)\)", PAGES[ROOT / "docs/index.md"].split("## Pages")[1])
    assert sorted(ROOT / "docs" / name for name in listed) == sorted(ROOT.glob("docs/*/*.md"))


def test_each_page_that_the_source_names_is_there():
    names = set(re.findall(r"docs/[\w/-]+\.md", SOURCE + (ROOT / "config.toml").read_text()))
    assert len(names) > 10
    assert [name for name in names if not (ROOT / name).exists()] == []


def words(kind):
    """Return the public keys of a type and of the types within it, and their fixed choices of value."""
    if isinstance(kind, inspect.LiteralType):
        return {value for value in kind.values if isinstance(value, str)}
    if isinstance(kind, inspect.StructType):
        fields = [field for field in kind.fields if not field.encode_name.startswith("_")]
        return {word for field in fields for word in (field.encode_name, *words(field.type))}
    inner = [*getattr(kind, "types", ()), *(getattr(kind, own, None) for own in ("type", "item_type"))]
    return {word for own in inner if own for word in words(own)}


def quoted(*pages):
    spans = re.findall(r"(?s)```.*?```|`[^`\n]+`", "".join(REFERENCE[page] for page in pages))
    return set(re.findall(r"[\w.-]+", " ".join(spans))) | set(re.findall(r"\w+", " ".join(spans)))


def first_cells(text, heading):
    """Return the quoted words in the first column of each table whose first heading begins like this one."""
    tables = re.findall(rf"(?m)^\| {heading}.*\n((?:\|.*\n)+)", text)
    cells = re.findall(r"(?m)^\|(.*?)\|", "".join(tables))
    return {word for span in re.findall(r"`(.*?)`", "".join(cells)) for word in re.findall(r"\w+", span)}


def test_the_keys_of_the_configuration_are_those_that_are_described():
    keys, pages = words(inspect.type_info(Config)), ("configuration", "inputs", "records", "bridge")
    assert keys - quoted(*pages, "recordings", "commands") == set()
    described = first_cells("".join(REFERENCE[page] for page in pages), "key")
    assert len(described) > 70
    assert described - keys == set()


def test_every_field_and_kind_of_the_output_is_described():
    assert words(inspect.type_info(Estimate)) - quoted("estimate", "events", "meter-faults") == set()
    assert words(inspect.type_info(FeederState)) - quoted("voltages", "estimate") == set()


def test_the_notes_are_those_that_are_described():
    described = first_cells(REFERENCE["estimate"].split("## Notes")[1].split("## Differences")[0], "code")
    assert set(re.findall(r'code="(\w+)"', SOURCE)) - described == set()
    assert [code for code in described if f'"{code}"' not in SOURCE] == []


def test_every_metric_that_is_described_exists():
    real = (ROOT / "tests/outputs/metrics.txt").read_text()
    described = re.findall(r"`(streamid_(?!bridge|sim)\w+)", "".join(PAGES.values()))
    assert len(described) > 50
    assert [name for name in described if f"# TYPE {name} " not in real] == []
