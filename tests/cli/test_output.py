"""A command that could not write its result says so before it does any work."""

import errno
import tempfile

import pytest

from bipedjax.cli import main

ENDS = "--start 1 1 --goal 2 2"
# Each names an input that is absent, so that any work would end in another message.
COMMANDS = [
    "inspect absent.csv --plot",
    "map absent.csv --out",
    f"plan absent.csv {ENDS} --out",
    f"refine absent.csv {ENDS} --out",
    "run --terrain absent.csv --sim lipm --out",
    "certify --terrain absent.csv --sim lipm --out",
    "tune --terrain absent.csv --sim lipm --out",
    "limits --robot absent.py:robot --out",
    f"calibrate {' '.join(f'absent{i}.csv' for i in range(20))} --sim lipm --out",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_an_output_that_cannot_be_written_is_refused_first(tmp_path, monkeypatch, capsys, command):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "file").touch()
    assert main([*command.split(), str(tmp_path / "file" / "new" / "a.png")]) == 2
    assert "file is not a folder" in capsys.readouterr().err
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    assert main([*command.split(), str(tmp_path / "new" / "a.png")]) == 2
    assert "No space left" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
