"""The manual's examples run as written, and its links lead somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

from bipedjax.cli import main
from tests.compatibility.surface import describe, public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their examples need a long compilation, so they run beside the tests that share it.
ELSEWHERE = {"README.md", "tuning.md"}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.name not in ELSEWHERE and "python" in dict(blocks(p))],
    ids=lambda page: page.name,
)
@pytest.mark.slow
@pytest.mark.timeout(600)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, names)
        elif language == "sh" and page.name == "tutorial.md":
            quick = text.replace("--hardware typical", "--sim lipm")  # saves compiling Digit
            assert not main(shlex.split(quick)[1:])
    if page.name == "tutorial.md":
        assert (tmp_path / "plan/footsteps.csv").exists()
        assert "drawn from the survey" in (tmp_path / "walk/report.html").read_text(
            encoding="utf-8"
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_reference_has_every_public_name_with_its_arguments_and_fields():
    public, listed = public_objects(), set()
    rows = re.findall(r"^\| (`.*?) \| (.*) \|$", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    for names, purpose in rows:
        for name, arguments in re.findall(r"`([\w.]+)(\(.*?\))?`", names):
            found = public[name]
            listed.add(found)
            assert found.__doc__, name
            if not inspect.isclass(found):
                parameters = inspect.signature(found).parameters.values()
                bare = [
                    each.replace(default=each.empty, annotation=each.empty) for each in parameters
                ]
                assert arguments == str(inspect.Signature(bare)), name
            for fields in re.findall(r"(?:Fields|Methods): (.*)", purpose):
                assert set(re.findall(r"`(\w+)`", fields)) <= set(describe(found)["attributes"]), (
                    name
                )
    assert listed == set(public.values())
