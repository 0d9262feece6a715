"""A program written against a release keeps working, and the manual says what is there."""

import re

import pytest

from scripts import interface
from tests.helpers import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("bench_data/*.md")])


def test_names_signatures_flags_and_json_keys_are_as_pinned():
    """After an addition, run `python -m scripts.interface`. No line may go or lose an argument."""
    assert interface.pinned().splitlines() == interface.PINNED.read_text("utf-8").splitlines()


def test_the_api_reference_is_that_of_the_docstrings():
    assert interface.reference() == interface.API.read_text("utf-8")


def test_the_manual_names_each_json_key():
    keys = re.findall(r"(?m)^json .* \.(\w+)$", interface.PINNED.read_text("utf-8"))
    text = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    assert len(keys) > 50
    assert not [key for key in keys if f"`{key}`" not in text]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readmes_commands_and_the_manuals_files_work(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"(?m)^cofactor (.*)", (ROOT / "README.md").read_text("utf-8"))
    named, network = re.findall(
        r"(?s)```text\n(.*?)```", (ROOT / "docs/formats.md").read_text("utf-8")
    )
    (tmp_path / "named").write_text(named)
    (tmp_path / "network").write_text(network)
    for command in *commands, "transform named named", "adjust network":
        words = [ROOT / word if word.startswith("bench_data") else word for word in command.split()]
        assert run(*words)[::2] == (0, "")
    assert (tmp_path / "village.html").exists()
