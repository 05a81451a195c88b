"""The manual names only what there is."""

import re

import pytest
from msgspec import inspect
from typer.main import get_command

import streamid.cli
import streamid_sim.cli
from streamid.config.schema import Config
from support import ROOT

PAGES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}
each_page = pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)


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
    programs = {"streamid": get_command(streamid.cli.app), "streamid-sim": get_command(streamid_sim.cli.app)}
    for program, name, rest in re.findall(
        r"(?m)(?:^|`|bin/)(streamid(?:-sim)?) (\w[\w-]*)([^`#\n]*)", PAGES[page]
    ):
        if flags := set(re.findall(r"[ \[](--?[a-z][a-z-]*)", rest)):
            assert flags <= {flag for own in programs[program].commands[name].params for flag in own.opts}, (
                name
            )


def test_the_readme_lists_every_page():
    listed = re.findall(r"(?m)^\| \[.*?\]\((docs/.*?)\)", PAGES[ROOT / "README.md"])
    assert sorted(ROOT / name for name in listed) == sorted(ROOT.glob("docs/*.md"))


def keys(kind):
    if isinstance(kind, inspect.StructType):
        return {key for field in kind.fields for key in (field.encode_name, *keys(field.type))}
    inner = [*getattr(kind, "types", ()), *(getattr(kind, own, None) for own in ("type", "item_type"))]
    return {key for own in inner if own for key in keys(own)}


def test_every_key_of_the_configuration_is_described():
    quoted = re.findall(r"(?s)```toml.*?```|`[^`\n]+`", "".join(PAGES.values()))
    public = {key for key in keys(inspect.type_info(Config)) if not key.startswith("_")}
    assert public - set(re.findall(r"\w+", " ".join(quoted))) == set()
