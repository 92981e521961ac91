"""A small marked archive, and pictures of its copies, for scans of containers."""

import pytest
from archives import page, tiff
from leaks import AUDIT, LEGAL, Leaker

from coremark_pipelines.scan import suspect_pages


@pytest.fixture(scope="session")
def leaker(tmp_path_factory):
    owner = Leaker(tmp_path_factory.mktemp("leaker"))
    for seed in (1, 2):
        owner.add(f"{seed}.tif", tiff(page(seed)))
    owner.embed(AUDIT, LEGAL)
    return owner


@pytest.fixture
def pile(tmp_path):
    """Write files into a folder of suspects, and return the folder."""

    def write(files):
        (tmp_path / "pile").mkdir(exist_ok=True)
        for name, content in files.items():
            (tmp_path / "pile" / name).write_bytes(content)
        return tmp_path / "pile"

    return write


@pytest.fixture
def pages_read(monkeypatch):
    """The shape of each page that workers read. They run in this process."""
    read, original = [], suspect_pages.examine_page

    def counted(scan, number, grey, *rest):
        read.append(grey.shape)
        return original(scan, number, grey, *rest)

    monkeypatch.setattr(suspect_pages, "examine_page", counted)
    return read
