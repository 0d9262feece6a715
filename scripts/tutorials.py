"""Follows a tutorial of the manual as a reader would, and checks what it prints.

A block of `csv` with a title is written to the file of that name. In a `console` block each line
with `$` is run, and in a `pycon` block each with `>>>`. Three dots in the output match any text.
"""

import contextlib
import doctest
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

from cofactor.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs" / "tutorials").glob("*.md"))

_BLOCK = re.compile(r'(?ms)^```(\w+)(?: title="(.*?)")?\n(.*?)^```')
_MADE = re.compile(r"\]\(([\w-]+\.(?:png|html))\)")  # pictures and reports that a page links to


def shell(line):
    """Run a command of `cofactor` or `python -m`, with its errors and warnings in the output."""
    program, *arguments = shlex.split(line)
    with contextlib.redirect_stderr(sys.stdout):
        if program == "cofactor":
            main(arguments)
        elif (program, arguments[0]) == ("python", "-m"):
            subprocess.run([sys.executable, *arguments], check=True)
        else:
            raise ValueError(f"a tutorial cannot run {line!r}")


def examples(text):
    """The steps of a page, as doctest's examples."""
    for block in _BLOCK.finditer(text):
        language, title, body = block.groups()
        line = text.count("\n", 0, block.start()) + 1
        if title:
            yield doctest.Example(f"_ = Path({title!r}).write_text({body!r})", "", lineno=line)
        elif language == "console":
            for command, output in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", body):
                yield doctest.Example(f"shell({command!r})", output, lineno=line)
        elif language == "pycon":
            for example in doctest.DocTestParser().get_examples(body):
                example.lineno += line
                yield example


def follow(page, folder):
    """Run the page in this empty folder. Return the files that it made and links to."""
    text = page.read_text("utf-8")
    (folder / "bench_data").symlink_to(ROOT / "bench_data")
    names = {"shell": shell, "Path": Path}
    test = doctest.DocTest(list(examples(text)), names, page.stem, str(page), 0, text)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    report = io.StringIO()
    with contextlib.chdir(folder):
        outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
            test, out=report.write
        )
    if outcome.failed or not outcome.attempted:
        raise AssertionError(report.getvalue() or f"{page.name} has no steps")
    return {name: (folder / name).read_bytes() for name in _MADE.findall(text)}
