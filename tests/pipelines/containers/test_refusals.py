"""Limits, damage and encryption: each is named, and what lies beside it is still read."""

import gzip
import io
import lzma
import shutil
import subprocess
import zipfile

import pytest
from packing import Unseekable, compound_file, encoded, message, noise, seven_zipped, tarred, walked, zipped

from coremark_pipelines.containers import Budget, Walker, members
from coremark_pipelines.errors import StorageError
from coremark_pipelines.options import Limits, OpenOptions

PNG, OTHER = encoded(noise()), encoded(noise(1))
ARMOUR = b"-----BEGIN PGP MESSAGE-----\n\nhQEMA+x0\n-----END PGP MESSAGE-----\n"
# Written by Info-ZIP with `zip -P secret`, since `zipfile` cannot encrypt.
ENCRYPTED_ZIP = (
    "504b0304140009000800797e955d62c22f53140000000900000005000000612e70626da7ec0d82c86020ff4bd4407c9f202d"
    "3e27d6d745504b070862c22f531400000009000000504b01021e03140009000800797e955d62c22f53140000000900000005"
    "0000000000000001000000a48100000000612e70626d504b0506000000000100010033000000470000000000"
)
# And by 7-Zip with `7z a -tzip -mem=AES256 -psecret`.
AES_ZIP = (
    "504b0304330001006300547f955d00000000250000000900000005000b00612e70626d01990700020041450300009c4f8893"
    "6e85bc1f35c39dc30982c1e8424df71b92195328987b5f4e7d15ce1e1f34a52917504b01023f03330001006300547f955d00"
    "000000250000000900000005002f000000000000002080a48100000000612e70626d0a0020000000000001001800db4c6f24"
    "6491dd01000000000000000000000000000000000199070002004145030000504b0506000000000100010062000000530000"
    "000000"
)


def is_limit(reason, option):
    return reason.startswith("Unopened") and "limit" in reason and option in reason


def test_depth():
    nested = PNG
    for _ in range(3):
        nested = zipped({"in": nested})
    assert walked(nested, max_depth=3) == {"in/in/in": PNG}
    found = walked(zipped({"deep": nested, "beside": PNG}), max_depth=3)
    assert is_limit(found["deep/in/in"], "--max-depth")
    assert found["beside"] == PNG


@pytest.mark.parametrize("pack", [zipped, seven_zipped, lambda members: tarred(members, "gz")])
def test_the_size_of_a_member(pack):
    members = {
        "a.png": PNG + bytes(10**5),
        "b.gz": gzip.compress(PNG + bytes(10**5)),
        "c.tif": b"II*\0" + bytes(10**6),
        "zeros": bytes(10**6 + 1),
        "d": PNG,
    }
    found = walked(pack(members), max_member_bytes=10**5, max_file_bytes=10**6)
    assert is_limit(found["a.png"], "--max-member-bytes")
    assert is_limit(found["b.gz"], "--max-member-bytes")  # though it states no size
    assert is_limit(found["c.tif"], "--max-file-bytes")
    assert is_limit(found["zeros"], "--max-file-bytes")
    assert found["d"] == PNG


def test_the_total_stops_a_nested_bomb_and_not_the_picture_after_it(monkeypatch):
    monkeypatch.setattr(members, "LEAST_COUNTED_BYTES", 100_000)
    bomb = b""
    for _ in range(8):
        bomb = zipped(dict.fromkeys("0123456789", bomb))  # a hundred million members
    found = walked(zipped({"bomb": bomb, "beside": PNG}))
    assert is_limit(found["bomb"], "--max-expansion")
    assert found["beside"] == PNG
    assert len(found) < 300


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("target", [io.BytesIO, Unseekable])
def test_a_zip_without_its_end(method, target):
    content = zipped({"a": PNG, "b.zip": zipped({"c": PNG}), "d": OTHER}, method, target)
    found = walked(content[:-5000])
    assert (found["a"], found["b.zip/c"]) == (PNG, PNG)
    assert OTHER.startswith(found["d"])
    assert len(found["d"]) > len(OTHER) - 5000
    assert "damaged (its end is missing)" in found[None]
    assert walked(content[:-30]) == {"a": PNG, "b.zip/c": PNG, "d": OTHER}


@pytest.mark.parametrize("compression", ["", "gz", "xz"])
def test_a_tar_without_its_end(compression):
    content = tarred({"a": PNG, "b": OTHER}, compression)
    found = walked(content[: len(PNG) * 3 // 2])
    assert found["a"] == PNG
    assert OTHER.startswith(found["b"])
    assert "damaged (its end is missing)" in found[None]


def test_a_tar_that_ends_between_members_is_not_taken_for_whole():
    assert "damaged" in walked(tarred({"a": PNG, "b": OTHER})[: 512 + -(-len(PNG) // 512) * 512])[None]


def test_a_7z_archive_without_its_end():
    content = seven_zipped({"a": PNG, "b": OTHER}, filters=[{"id": lzma.FILTER_LZMA2}])
    found = walked(content[:-5000])
    assert found["picture 1.png"] == PNG
    assert "7z archive is damaged" in found[None]


def test_a_message_without_its_end():
    for cut in range(4):
        (saved,) = walked(message({"a": PNG}).as_bytes()[: -5000 - cut]).values()
        assert PNG.startswith(saved)
        assert len(saved) > len(PNG) - 5000


@pytest.mark.parametrize("header_encryption", [False, True])
def test_an_encrypted_7z_archive(header_encryption):
    content = seven_zipped({"a": PNG}, password="secret", header_encryption=header_encryption)
    assert walked(content, password="secret") == {"a": PNG}
    for password, advice in ((None, "give its password"), ("wrong", "the password does not open it")):
        (reason,) = walked(content, password=password).values()
        assert "encrypted" in reason
        assert advice in reason


@pytest.mark.parametrize("digits", [ENCRYPTED_ZIP, AES_ZIP], ids=["traditional", "aes"])
def test_an_encrypted_zip_archive(digits):
    content = bytes.fromhex(digits)
    assert walked(content, password="secret") == {"a.pbm": b"P1 1 1 0\n"}
    assert "give its password" in walked(content)["a.pbm"]
    assert "the password does not open it" in walked(content, password="wrong")["a.pbm"]


def test_a_changed_member_of_an_aes_archive_is_damaged_whether_or_not_it_is_a_picture():
    for at, words in ((64, "the member is damaged (its authentication code is wrong"), (80, None)):
        content = bytearray.fromhex(AES_ZIP)
        content[at] ^= ord("P")
        opening = OpenOptions(Limits(), "secret")
        (found,) = Walker(opening, Budget(opening.limits, len(content))).file(io.BytesIO(content), "a.zip")
        assert words in str(found.cause) if words else "authentication code" in found.position.damage


def test_a_wrong_password_that_passes_the_short_check_is_not_taken_for_right():
    reasons = [walked(bytes.fromhex(ENCRYPTED_ZIP), password=str(each))["a.pbm"] for each in range(1500)]
    assert not any(isinstance(each, bytes) or each.startswith("NotADocument") for each in reasons)
    assert any("may be wrong" in reason for reason in reasons)


@pytest.mark.skipif(not shutil.which("zip"), reason="needs Info-ZIP")
@pytest.mark.parametrize(
    ("password", "encoding"),
    [("Grüße", "utf-8"), ("Grüße", "cp437"), ("Grüße", "cp1252"), ("пароль", "cp866"), ("密码", "gbk")],
)
def test_a_zip_password_in_the_code_page_of_another_system(password, encoding, tmp_path):
    (tmp_path / "a.png").write_bytes(PNG)
    subprocess.run([b"zip", b"-qP", password.encode(encoding), b"a.zip", b"a.png"], cwd=tmp_path, check=True)
    assert walked((tmp_path / "a.zip").read_bytes(), password=password) == {"a.png": PNG}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"Rar!\x1a\x07\x01\0" + bytes(99), ("RAR", "7-Zip")),
        (b"!BDN" + bytes(99), ("PST", "readpst")),
        (compound_file({"EncryptedPackage": bytes(99)}), ("encrypted", "save it without")),
        (
            zipped({"mimetype": b"", "META-INF/manifest.xml": b"<manifest:encryption-data>"}),
            ("encrypted", "OpenDocument"),
        ),
        (b"From: a\nContent-Type: multipart/encrypted\n\n", ("encrypted", "mail program")),
        (bytes.fromhex("308006092a864886f70d010703a080"), ("encrypted", "envelope")),
        (b"From: a\n\nHello,\n\n" + ARMOUR, ("encrypted", "decrypt it")),
        (message({}, f"<p>{ARMOUR.decode()}</p>").as_bytes(), ("encrypted", "decrypt it")),
        (compound_file({"__substg1.0_1000001F": f"Hi {ARMOUR}".encode("utf-16-le")}), ("encrypted",)),
        (
            message({"message": bytes.fromhex("76e80460c411e386") + bytes(99)}).as_bytes(),
            ("encrypted", "rights"),
        ),
        (bytes.fromhex("8c0d04090302") + bytes(99), ("encrypted", "decrypt it")),
    ],
    ids=[
        "rar",
        "pst",
        "docx",
        "odt",
        "pgp",
        "s/mime",
        "inline pgp",
        "pgp in html",
        "pgp in msg",
        "rpmsg",
        "gpg",
    ],
)
def test_what_cannot_be_opened_is_named_with_what_to_do(content, words):
    for found in (walked(content), walked(zipped({"member": content}))):
        (reason,) = found.values()
        assert reason.startswith("Unopened")
        assert all(word in reason for word in words)


@pytest.mark.parametrize("pack", [zipped, tarred, seven_zipped, lambda members: tarred(members, "gz")])
def test_a_fault_of_the_storage_is_not_taken_for_damage(pack):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            if size > 5000:
                raise StorageError("The server is away.")
            return super().read(size)

        read1 = read

    with pytest.raises(StorageError):
        list(Walker(OpenOptions(), Budget(Limits(), 1)).file(Failing(pack({"a": PNG})), "file"))
