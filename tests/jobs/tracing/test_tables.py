"""docs/tables.md is true: it lists the columns that exist, and its queries run."""

import re
from pathlib import Path

import duckdb
import pyarrow.dataset
import pytest

DOCUMENT = (Path(__file__).parents[3] / "docs/tables.md").read_text(encoding="utf-8")
QUERIES = re.findall(r"```sql\n(.*?)```", DOCUMENT, re.DOTALL)

pytestmark = pytest.mark.usefixtures("scanned")


def test_every_table_and_column_is_described(owner):
    described = {}
    for table, section in re.findall(r"^### `(\S+)`\n(.*?)(?=^#)", DOCUMENT, re.DOTALL | re.MULTILINE):
        first_cells = re.findall(r"^\| (.*?) \|", section.partition("| Column |")[2], re.MULTILINE)
        described[table] = {"revision", *re.findall(r"`(\w+)`", " ".join(first_cells))}
    folders = {file.parent for file in owner.home.glob("*/*/*.parquet")}
    stored = {each.relative_to(owner.home).as_posix(): pyarrow.dataset.dataset(each) for each in folders}
    assert described == {table: set(dataset.schema.names) for table, dataset in stored.items()}


def test_every_example_query_returns_rows(owner, monkeypatch):
    monkeypatch.chdir(owner.home)
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        answers = [database.sql(query).fetchall() for query in QUERIES]
    assert len(answers) > 1
    assert all(answers)
    assert {path for path, _ in answers[1]} == {"unmarked.png", "one-slide.png", "one-slide-ten-times.tif"}
