"""Follows a page of the manual as a reader would, block by block, in the working folder.

- A block whose first line is a file's name in a comment is saved as that file.
- Any other `python` block is run, in one namespace for the page.
- Each command of an `sh` block is run, and must succeed.
- Each line of a `text` block must occur in what the block before it printed. `…` is any text.
"""

import glob
import io
import os
import re
import shlex
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from bipedjax.cli import main

ROOT = Path(__file__).parents[2]
WITH_WORKERS = {"run", "certify", "sweep", "margins", "calibrate"}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def blocks(text):
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S)


class Reader(ExitStack):
    """`edits` replace patterns in the blocks, for speed. `files` maps the name of a file that the
    reader is taken to have to a function that writes it, just before it is first mentioned."""

    def __init__(self, edits=None, files=None):
        super().__init__()
        self.edits, self.files = edits or {}, dict(files or {})
        self.names, self.printed, self.address = {}, "", None

    def follow(self, page):
        for language, text in blocks((ROOT / page).read_text("utf-8")):
            if language == "text":
                for line in text.splitlines():
                    pattern = ".*".join(map(re.escape, self.edited(line).split("…")))
                    assert re.search(pattern, self.printed), f"{line!r} is not in:\n{self.printed}"
                continue
            for name in [name for name in self.files if name in text]:
                self.files.pop(name)()
            try:
                with redirect_stdout(printed := io.StringIO()):
                    self.run(language, text)
            finally:
                print(printed.getvalue())
            self.printed = printed.getvalue()

    def edited(self, text):
        for pattern, replacement in self.edits.items():
            text = re.sub(pattern, replacement, text)
        return text

    def run(self, language, text):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(self.edited(text), self.names)
        else:
            assert language == "sh", f"No test would run this block:\n{text}"
            for line in text.replace("\\\n", "").splitlines():
                self.shell(line)

    def shell(self, line):
        words = shlex.split(self.edited(line).replace("ADDRESS", str(self.address)), comments=True)
        words = [found for word in words for found in sorted(glob.glob(word)) or [word]]
        variables = dict([words.pop(0).split("=")]) if "=" in words[0] else {}
        match words:
            case ["bipedjax", command, *options]:
                here = command in WITH_WORKERS and "--scheduler" not in options
                assert main([command, *options, *["--workers", "0"] * here]) == 0, line
            case ["make", target]:
                self.make(target)
            case ["pip", "install", *_, requirement]:  # test_package.py installs the wheel
                project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
                assert requirement[2:-1] in project["optional-dependencies"]
            case ["dask", role, *options]:
                self.dask(role, options, variables)
            case _:
                raise AssertionError(f"No test would run this command: {line}")

    def make(self, target):
        """Only the recipe's calls of bipedjax: the tests cannot install or run themselves."""
        [recipe] = re.findall(
            rf"^{target}:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.M
        )
        for line in re.findall(r"\$\(BIN\)/(bipedjax .*)", recipe):
            self.shell(line)

    def dask(self, role, options, variables):
        contact = Path("scheduler.json")
        own = (
            ["--port", "0", "--scheduler-file", contact] if role == "scheduler" else ["--no-nanny"]
        )
        command = [sys.executable, "-m", "dask", role, *options, *LOOPBACK, *own]
        process = subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        while self.address is None:
            assert process.poll() is None
            time.sleep(0.2)
            if found := contact.exists() and re.search(r'"(tcp://.*?)"', contact.read_text()):
                self.address = found[1]
