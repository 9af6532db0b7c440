"""The docs' tables are those of the recorded runs, and their links lead somewhere."""

import json
import re
import runpy
from pathlib import Path

import pytest

from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import INCIDENTAL, INPUT_PATHS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def fill_docs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments/measured")
    return runpy.run_path(str(ROOT / "experiments/measured/fill_docs.py"))


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_tables_are_those_of_the_recorded_runs(fill_docs, page):
    text = (ROOT / page).read_text(encoding="utf-8")
    for name in ("table-1", "verdicts") if page == "README.md" else fill_docs["TABLES"]:
        table = f"<!-- measured: {name} -->\n{fill_docs['TABLES'][name]()}<!-- end -->"
        assert table in text, f"Run experiments/measured/fill_docs.py: {name} in {page} is out of date."


def test_the_recorded_runs_have_the_settings_that_their_preset_has_today(fill_docs):
    assert fill_docs["RUNS"]
    for run in fill_docs["RUNS"]:
        stored = run.config["settings"]
        row = {name: stored[name] for name in ("preset", "dataset", "scenario", "freeze", "only_step_0")}
        config = make_config(**row, loss=tuple(stored["loss"]) or ("none",))
        today = json.loads(json.dumps(config.flat()))
        for name in today.keys() - {*INCIDENTAL, *INPUT_PATHS, "seed", "incremental_lr"}:
            assert stored[name] == today[name], f"{run.name} has another {name}. Run it again."


def test_an_edited_table_is_made_anew(fill_docs):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    edited = text.replace("| Fine-tuning | ", "| Fine-tuning | 9")
    assert edited != text and fill_docs["filled"](edited) == text


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{file}#{anchor}")
    assert not broken


def test_the_architecture_page_names_every_folder_and_only_real_files():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    package = ROOT / "kd_incremental"
    folders = [path.parent.name for path in package.glob("*/__init__.py")]
    assert folders and not [name for name in folders if f"`{name}`" not in text]
    paths = [path.as_posix() + "/" * path.is_dir() for top in (package, ROOT / "tests") for path in top.rglob("*")]
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", text)) - {"setup.py", "kd_incremental/"}
    assert not [name for name in named if not any(path.endswith(f"/{name}") for path in paths)]
