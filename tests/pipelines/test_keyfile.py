"""The key's file."""

import stat

import pytest

import coremark
from coremark_pipelines.keyfile import read_key
from coremark_pipelines.storage.location import Location


def test_only_its_owner_can_read_a_key(tmp_path):
    key_id = coremark.keygen(tmp_path / "new" / "key")
    assert stat.S_IMODE((tmp_path / "new" / "key").stat().st_mode) == 0o600
    assert read_key(Location.parse(tmp_path / "new" / "key")).key_id == key_id


def test_a_key_is_never_overwritten(keyfile):
    before = keyfile.read_bytes()
    with pytest.raises(coremark.CoreMarkError, match="never overwritten"):
        coremark.keygen(keyfile)
    assert keyfile.read_bytes() == before


def test_a_key_survives_an_editor(keyfile):
    key = read_key(Location.parse(keyfile))
    keyfile.write_bytes(b"\xef\xbb\xbf" + keyfile.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert read_key(Location.parse(keyfile)) == key


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda line: line[:20] + ("0" if line[20] != "0" else "1") + line[21:], "is damaged"),
        (lambda line: line[:60], "is damaged"),
        (lambda line: line.replace("key-1", "key-2"), "newer format"),
        (lambda line: line[15:], "not a key file"),
    ],
)
def test_a_bad_key_file_is_refused_without_being_quoted(keyfile, spoil, message):
    line = keyfile.read_text()
    keyfile.write_text(spoil(line))
    with pytest.raises(coremark.CoreMarkError, match=message) as refusal:
        read_key(Location.parse(keyfile))
    assert line[25:45] not in str(refusal.value)
