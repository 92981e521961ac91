"""The key's file."""

import json
import shlex
import stat
import sys
import traceback

import pytest

import coremark
from coremark_pipelines.keyfile import fetch_key, read_key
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


def printing(text, status=0):
    """Return a key command that prints a text on both of its streams."""
    script = "import sys; print(sys.argv[1]); print(sys.argv[1], file=sys.stderr); sys.exit(int(sys.argv[2]))"
    return coremark.KeyCommand([sys.executable, "-c", script, text, str(status)])


def test_a_command_may_print_the_key_among_other_text(keyfile, capfd):
    key = read_key(Location.parse(keyfile))
    command = printing(json.dumps({"SecretString": keyfile.read_text()}))
    assert fetch_key(command) == key
    assert fetch_key(coremark.KeyCommand(f"cat {shlex.quote(str(keyfile))}")) == key
    assert key.secret.hex() not in repr(command) + "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (lambda line: printing(f"denied: {line}", 3), "failed with status 3: denied"),
        (lambda line: printing(line[:70]), "is damaged"),
        (lambda line: printing(line[15:]), "printed no key"),
        (lambda line: coremark.KeyCommand(line), "cannot be started"),
        (lambda line: coremark.KeyCommand(f"echo '{line}"), "not closed"),
        (lambda line: coremark.KeyCommand(" "), "is empty"),
    ],
)
def test_a_key_command_that_fails_is_reported_without_the_key(keyfile, command, message):
    line = keyfile.read_text().strip()
    with pytest.raises(coremark.CoreMarkError, match=message) as refusal:
        fetch_key(command(line))
    assert line[25:45] not in "".join(traceback.format_exception(refusal.value))


def test_a_key_that_is_given_in_place_of_its_path_is_not_quoted(keyfile):
    line = keyfile.read_text().strip()
    with pytest.raises(coremark.CoreMarkError, match="key itself") as refusal:
        read_key(Location.parse(line))
    assert line[25:45] not in str(refusal.value)
