"""The manual's links resolve, and its command reference is complete."""

import re
from pathlib import Path

import typer.main

from sluice.cli import app

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def links(page):
    for target in re.findall(r"\]\(([^)\s:]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), flags=re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_and_anchors_resolve():
    broken = [
        (page.name, path.name, anchor)
        for page in PAGES
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_every_page_is_reachable_from_the_readme():
    reached = [README]
    for page in reached:
        reached += {path for path, _ in links(page) if path in PAGES} - set(reached)
    assert set(reached) == set(PAGES)


def test_every_command_and_flag_is_listed():
    parts = (ROOT / "docs/commands.md").read_text().split("\n## ")
    sections = dict(part.split("\n", 1) for part in parts)
    pending = [("sluice", typer.main.get_command(app))]
    for name, command in pending:
        if hasattr(command, "commands"):
            pending += [(f"{name} {word}", sub) for word, sub in command.commands.items()]
            continue
        flags = {p.opts[0] for p in command.params if p.opts[0].startswith("--")}
        assert set(re.findall(r"`(--[\w-]+)`", sections[name])) == flags, name
