"""A release, from the project's git history, to be timed beside today's code."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "072f924"
_ROOT = Path(__file__).parents[1]


def checkout(commit: str = COMMIT) -> Path:
    """Unpack a commit under build/, unless it is there already, and return its folder."""
    folder = _ROOT / "build" / commit
    if not (folder / "main.py").exists():
        archive = subprocess.run(
            ["git", "-C", str(_ROOT), "archive", commit], check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder
