"""Containers that are recognised but not opened. Each gets a row that names it and says what to do."""

from __future__ import annotations

import re

from coremark_pipelines.containers.members import Unopened

_UNPACK = "unpack it with 7-Zip, and scan the folder"
_DECRYPT = "decrypt it, and scan the result"
_TO_PDF = "export it as PDF, and scan that"
_RIGHTS_MANAGED = (
    "a message or a file that is encrypted by Microsoft's rights management",
    "open it as someone who may read it, and save what it holds",
)
_BY_SIGNATURE = {
    rb"Rar!\x1a\x07": ("a RAR archive", _UNPACK),
    rb"!BDN": (
        "an Outlook PST or OST mailbox",
        "convert it to mbox, for instance with readpst, and scan that",
    ),
    rb"\xcf\xad\x12\xfe": ("an Outlook Express mailbox", "export its messages as .eml files, and scan those"),
    rb"\x1a\0\0\x04\0\0": ("a Notes database", "export its messages as .eml files, and scan those"),
    rb"MSCF\0\0\0\0": ("a CAB archive", _UNPACK),
    rb"MSWIM\0|vhdxfile|conectix|KDMV|QFI\xfb": ("a disk image", _UNPACK),
    rb"EVF\x09\r\n\xff\0|EVF2\r\n": ("an EnCase evidence file", "export the files in it, and scan those"),
    rb"07070[127][0-9A-Fa-f]{20}|!<arch>\n|xar!\0": ("a cpio, ar or xar archive", _UNPACK),
    rb"..-lh[0-7d]-|\x60\xea..[\x1e-\x22]": ("an LHA or ARJ archive", _UNPACK),
    rb".{7}\*\*ACE\*\*|StuffIt |SIT!": ("an ACE or StuffIt archive", "unpack it, and scan the folder"),
    rb"\x1f\x9d[\x89-\x90]|LZIP\x01|\x89LZO\0": (
        "a compress, lzip or lzop file",
        "unpack it, and scan the result",
    ),
    rb"-----BEGIN PGP MESSAGE|age-encryption\.org/|Salted__|LUKS\xba\xbe": ("an encrypted file", _DECRYPT),
    # OpenPGP begins with a session key that is encrypted to a public key, or with a password.
    rb"(\x84.|\x85..|\xc1[^\xc0-\xff]|\xc1[\xc0-\xdf].)[\x03\x06]|[\x8c\xc3].[\x04-\x06][\x02-\x26]": (
        "an encrypted file",
        _DECRYPT,
    ),
    rb"\x76\xe8\x04\x60\xc4\x11\xe3\x86|\.pfile": _RIGHTS_MANAGED,
    rb"\xe4\x52\x5c\x7b\x8c\xd8\xa7\x4d": ("a OneNote notebook", _TO_PDF),
    rb"AT&TFORM": ("a DjVu document", _TO_PDF),
    rb"%!PS": ("a PostScript document", _TO_PDF),
}
_BY_EXTENSION = {  # these begin with nothing to tell them by
    r"iso|dmg|vhd": ("a disk image", _UNPACK),
    r"gpg|pgp": ("an encrypted file", _DECRYPT),
    r"rpmsg|pfile|ppdf|pjpe?g|ppng|ptiff?": _RIGHTS_MANAGED,
    r"p7m": ("a signed or encrypted envelope", "take the file out of it, and scan that"),
    r"z\d\d|(zip|7z|tar|gz)\.\d\d\d": (
        "one part of a split archive",
        "unpack all parts with 7-Zip, and scan the folder",
    ),
}
_ANY_SIGNATURE = re.compile(b"|".join(_BY_SIGNATURE), re.DOTALL)
_ANY_EXTENSION = re.compile(rf"\.({'|'.join(_BY_EXTENSION)})$")


def refuse_unsupported(head: bytes, name: str) -> None:
    """Raise Unopened for a container of a kind that is not read."""
    if not (_ANY_SIGNATURE.match(head) or _ANY_EXTENSION.search(name.lower())):
        return
    known = [each for pattern, each in _BY_SIGNATURE.items() if re.match(pattern, head, re.DOTALL)]
    known += [each for pattern, each in _BY_EXTENSION.items() if re.search(rf"\.({pattern})$", name.lower())]
    for what, fix in known:
        raise Unopened(f"it is {what}, which is not looked into: {fix}")
