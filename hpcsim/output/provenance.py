"""Where a result came from: its card and seed, and the code and the date of each job."""

from typing import Any

from hpcsim.observables.results import ResultData

_SHORT_COMMIT = 10  # digits


def provenance(result: ResultData) -> dict[str, Any]:
    """Gather what is known of a result's origin. Whatever its file lacks is None."""
    study, jobs = result._study, [dict(job) for job in result._jobs]
    last = jobs[-1] if jobs else {}
    return {
        "card": (study.card_text or None) if study else None,
        "overrides": list(study.overrides) if study else [],
        "method": result.method,
        "seed": study.seed if study else None,
        "version": last.get("hpcsim"),
        "commit": last.get("commit"),
        "date": last.get("date"),
        "jobs": jobs,
    }


def _job_in_words(job: dict[str, str], is_brief: bool) -> str:
    """Name the code that ran a job, and its date."""
    words = f"hpcsim {job.get('hpcsim', 'of an unknown version')}"
    if commit := job.get("commit"):
        digits, dash, state = commit.partition("-")
        words += f" (commit {digits[:_SHORT_COMMIT] + dash + state if is_brief else commit})"
    return f"{words} on {job['date']}" if "date" in job else words


def _made_by(result: ResultData, is_brief: bool) -> str:
    """Name every different code that worked on a result, in turn."""
    jobs = dict.fromkeys(_job_in_words(job, is_brief) for job in result._jobs or [{}])
    return f"Made by {', then by '.join(jobs)}"


def in_one_line(result: ResultData) -> str:
    """Say below a table what made it, with the seed if there were walkers."""
    line = _made_by(result, is_brief=True)
    if result._study and any(case._has_noise for case in result):
        line += f", with seed {result._study.seed}"
    return f"{line}. --provenance prints the card."


def as_card(result: ResultData) -> str:
    """Write the card as it was typed, under comments that give the rest. It can be run again."""
    found = provenance(result)
    comments = [f"{_made_by(result, is_brief=False)}."]
    if missing := [name for name in ("commit", "date", "card") if found[name] is None]:
        comments.append(f"The file does not record the {' or the '.join(missing)}.")
    comments.append(f"The method was {found['method']}, and the seed {found['seed']}.")
    comments += [f"The card below was changed by --set {each}" for each in found["overrides"]]
    lines = [f"# {line}" for comment in comments for line in comment.splitlines()]
    return "\n".join([*lines, found["card"] or ""]).rstrip("\n")
