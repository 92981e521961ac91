"""A catalog that version 0.1.0 wrote is read as it stands, and is continued whole."""

import json
import shutil
from pathlib import Path

import duckdb
import pytest
from archives import digests, page, read_table, tiff

from coremark_pipelines.catalog import Catalog
from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.location import Location

GOLDEN = Path(__file__).parents[2] / "golden/v1"


@pytest.fixture
def heir(owner):
    """An owner who has the golden key and catalog."""
    shutil.copytree(GOLDEN / "catalog", owner.catalog)
    owner.key = GOLDEN / "key"
    return owner


def opened(owner):
    return Catalog.open(Location.parse(owner.catalog))


def interrupt(catalog):
    """Leave a catalog as a killed job of that version did: with new files, rows that repeat, and no index."""
    shutil.rmtree(catalog / "index")
    for part in list(catalog.glob("*/part-*.parquet")):
        shutil.copy(part, part.with_name(part.name.replace("part", "new")))
        if part.parent.name in {"features", "characters", "outputs"}:
            part.unlink()


def test_lookups_need_no_upgrade_and_write_nothing(heir):
    (row,) = read_table(GOLDEN / "catalog/pages")
    catalog = opened(heir)
    assert not catalog.upgraded
    assert [each["source"] for each in catalog.sources([row["page_id"]])] == ["letter.tif"]
    assert sorted(catalog.holders([row["page_id"]])["recipient"].to_pylist()) == ["Audit", "Legal"]
    assert digests(heir.catalog) == digests(GOLDEN / "catalog")


@pytest.mark.parametrize("interrupted", [False, True])
def test_a_job_keeps_every_row_and_gives_all_files_the_new_columns(heir, interrupted, monkeypatch):
    if interrupted:
        interrupt(heir.catalog)
    heir.add("note.tif", tiff(page(0)))
    with monkeypatch.context() as patch:  # the first upgrade is itself cut short

        def fail(*_, **__):
            raise StorageError("the power failed")

        patch.setattr("coremark_pipelines.catalog.catalog.compact_all", fail)
        with pytest.raises(StorageError):
            heir.embed("Legal")
    assert json.loads((heir.catalog / "coremark.json").read_text())["version"] == 3
    assert not opened(heir).upgraded

    assert heir.embed("Legal").copies_written == 1
    catalog = opened(heir)
    assert catalog.upgraded
    for name in ("pages", "copies", "issued", "outputs", "recipients", "characters", "features"):
        old = read_table(GOLDEN / "catalog" / name)
        kept = [{column: row[column] for column in old[0]} for row in heir.rows(name)]
        assert [row for row in kept if row["revision"] <= max(old[0]["revision"], old[-1]["revision"])] == old
    copies = duckdb.sql(f"select source, colluders from '{heir.catalog}/copies/*.parquet' order by 1")
    assert copies.fetchall() == [("letter.tif", None), ("letter.tif", None), ("note.tif", 1)]
    assert len(catalog.sources(row["page_id"] for row in heir.rows("pages"))) == 2
    assert len(catalog.markings.reader().select(["Audit"]))
    suspects = (GOLDEN / "copies/Audit/letter.tif", heir.output / "Legal/note.tif")
    assert heir.traced(*suspects) == [("Audit", "letter.tif"), ("Legal", "note.tif")]
