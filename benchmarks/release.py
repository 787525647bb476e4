"""The last release's code, as a peer in the same environment."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from bipedjax.errors import InputError

RELEASE = "804d2af"
ROOT = Path(__file__).parent.parent


def unpack_release(folder: Path) -> Path:
    try:
        command = ["git", "archive", RELEASE, "bipedjax"]
        packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise InputError(f"Git cannot find {RELEASE}. Run this in a full clone.") from None
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    # As an installed package has, so that neither side's clock covers Python's own compiling.
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder
