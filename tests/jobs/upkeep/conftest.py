"""One small catalog, made once, of which each test gets a copy to damage or to forget from."""

import shutil

import pytest
from archives import Owner, page, tiff

import coremark


class Keeper(Owner):
    """An owner who looks after the catalog."""

    def check(self, **options):
        return coremark.check(self.catalog, **options)

    def problems(self, **options):
        return {problem.kind: problem for problem in self.check(**options).problems}

    def forget(self, **options):
        return coremark.forget(self.catalog, key=self.key, **{"confirm": True} | options)

    def largest(self, folder):
        files = (path for path in (self.catalog / folder).rglob("*") if path.is_file())
        return max(files, key=lambda path: path.stat().st_size)

    def page_id(self, source, page=1):
        return next(
            row["page_id"] for row in self.rows("pages") if (row["source"], row["page"]) == (source, page)
        )


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for module in ("upkeep.check", "catalog.catalog"):
        monkeypatch.setattr(f"coremark_pipelines.{module}.WAIT_SECONDS", 0)


@pytest.fixture
def empty(tmp_path):
    return Keeper(tmp_path / "empty")


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """Three documents for Ann and Roberta. The second page of `old/minutes.tif` is also `plan.tif`."""
    keeper = Keeper(tmp_path_factory.mktemp("upkeep"))
    keeper.add("plan.tif", tiff(page(0)))
    keeper.add("order.tif", tiff(page(1)))
    keeper.add("old/minutes.tif", tiff(page(2), page(0)))
    keeper.embed("Ann", "Roberta")
    return keeper


@pytest.fixture
def keeper(original, tmp_path):
    keeper = Keeper(tmp_path / "keeper")
    keeper.key, keeper.source = original.key, original.source
    shutil.copytree(original.catalog, keeper.catalog)
    shutil.copytree(original.output, keeper.output)
    return keeper
