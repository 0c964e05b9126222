"""The version of hpcsim, and the commit that it runs from."""

from functools import cache
from pathlib import Path

__version__ = "1.1.0"


@cache
def commit() -> str | None:
    """Return the hash of the code's commit, or None if it is not known.

    It is known in a git checkout, where "-dirty" marks changes since, and after pip has installed
    from a repository's address.
    """
    root = Path(__file__).resolve().parents[1]
    # Git would also answer for a repository further up, such as one around a user's environment.
    return _checked_out(root) if (root / ".git").exists() else _installed(root)


def _checked_out(root: Path) -> str | None:
    """Ask git for the commit of a checkout."""
    import subprocess

    command = [
        "git",
        "--git-dir=.git",
        "describe",
        "--always",
        "--dirty",
        "--abbrev=40",
        "--exclude=*",
    ]
    try:
        answer = subprocess.run(
            command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True, timeout=5, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return answer.stdout.decode().strip()


def _installed(root: Path) -> str | None:
    """Read the commit that pip recorded beside the package."""
    import json

    record = root / f"hpcsim_ellipsoids-{__version__}.dist-info" / "direct_url.json"
    try:
        return str(json.loads(record.read_bytes())["vcs_info"]["commit_id"])
    except (OSError, ValueError, KeyError):
        return None
