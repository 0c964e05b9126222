"""The first release, from the project's git history, to be timed beside today's code."""

import io
import subprocess
import tarfile
from pathlib import Path

COMMIT = "65b3884"
_ROOT = Path(__file__).parents[1]


def checkout() -> Path:
    folder = _ROOT / "build" / COMMIT
    if not (folder / "main.py").exists():
        archive = subprocess.run(
            ["git", "-C", str(_ROOT), "archive", COMMIT], check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder
