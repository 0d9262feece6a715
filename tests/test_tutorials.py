"""Each tutorial prints what it shows, and makes the pictures and pages that it links to."""

import pytest

from scripts import tutorials


@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_can_be_followed(page, tmp_path):
    made = tutorials.follow(page, tmp_path)
    assert any(content.startswith(b"\x89PNG") for content in made.values())


@pytest.mark.parametrize(
    "block", ["```console\n$ cofactor info\nno such output\n```", "```pycon\n>>> 1 + 1\n3\n```"]
)
def test_a_wrong_output_is_noticed(block, tmp_path):
    (page := tmp_path / "page.md").write_text(block)
    with pytest.raises(AssertionError, match="Expected"):
        tutorials.follow(page, tmp_path)
