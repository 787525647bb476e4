"""The generated references are current and whole, and the manual's links lead somewhere."""

import re

import pytest

from bipedjax.cli import COMMANDS
from scripts import references, results
from tests.compatibility.surface import flags, public_objects, released, surface
from tests.docs.reader import ROOT

PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]


def test_the_generated_references_are_current():
    stale = [
        path.name for path, text in references.pages().items() if path.read_text("utf-8") != text
    ]
    assert not stale, f"Run `{references.COMMAND}`."


def test_the_tables_of_results_are_those_of_their_csv_files():
    text = results.PAGE.read_text("utf-8")
    assert results.filled(text) == text, f"Run `{results.COMMAND}`."
    assert results.filled(text.replace("\n| T3 | ", "\n| T3 | 1")) == text


def test_every_public_name_is_in_the_api_reference_with_a_docstring():
    listed, public = references.public_members(), public_objects()
    missing = [name for name, found in public.items() if found not in listed]
    assert not missing, "Add them to scripts/public.toml."
    assert set(listed) == set(public.values())
    assert not [name for name, found in public.items() if not found.__doc__]


def test_a_release_is_held_only_to_the_members_that_the_reference_shows():
    names = released(surface())["names"]
    assert names["sim.Rollout"]["attributes"] == ["ending", "records", "steps", "traces"]
    assert names["terrain.TerrainMap"] == names["TerrainMap"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_the_references(command):
    commands, config = (
        (references.FOLDER / name).read_text("utf-8") for name in ("commands.md", "config.md")
    )
    section = commands.split(f"\n## {command}\n")[1].split("\n## ")[0]
    listed = re.findall(r"^\| `(--[\w.-]+)", section + config * ("config.md" in section), re.M)
    assert set(flags(command)) - {"--help"} <= set(listed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_and_named_examples_exist(page):
    """By a git host's rules for anchors. `make docs` checks them by MkDocs'."""
    text = page.read_text("utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    for path in re.findall(r"`(examples/\w+\.\w+)`", text):
        assert (ROOT / path).exists()
