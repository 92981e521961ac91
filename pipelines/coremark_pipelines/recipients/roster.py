"""Give each name its mark id, and refuse anything that could confuse two recipients."""

from __future__ import annotations

from collections.abc import Iterable

from coremark_core.keys import Key, Recipient
from coremark_pipelines.recipients.entries import Entry, RecipientError, parse_entry
from coremark_pipelines.recipients.table import parse_list
from coremark_pipelines.recipients.text import decode_list


def read_recipients(
    key: Key,
    names: Iterable[str] = (),
    listing: bytes | None = None,
    *,
    encoding: str | None = None,
    known: Iterable[Recipient] = (),
) -> list[Recipient]:
    """Return the recipients in `names`, then those in `listing`, the bytes of a list file.

    `known` are those who already hold copies: each keeps their mark id, and nobody else may take it.
    """
    entries = [parse_entry(name, "", f"recipient {number}") for number, name in enumerate(names, start=1)]
    if listing is not None:
        listed = parse_list(decode_list(listing, encoding))
        if not listed:
            raise RecipientError("the recipient list holds no names: write one name a line")
        entries += listed
    _refuse_repeats(entries)

    issued = {recipient.name: recipient.mark_id for recipient in known}
    holders = {mark_id: name for name, mark_id in issued.items()}
    recipients = []
    for entry in entries:
        mark_id = _mark_id(entry, key, issued.get(entry.name))
        holder = holders.setdefault(mark_id, entry.name)
        if holder != entry.name:
            raise RecipientError(
                f"{entry.name!r} ({entry.place}) and {holder!r} have the same mark id, {mark_id}: "
                f"give {entry.name!r} another in a 'mark_id' column"
            )
        recipients.append(Recipient(entry.name, mark_id))
    return recipients


def _refuse_repeats(entries: list[Entry]) -> None:
    seen: dict[str, Entry] = {}
    for entry in entries:
        first = seen.setdefault(entry.name, entry)
        if first is not entry:
            raise RecipientError(
                f"{entry.name!r} is repeated ({first.place} and {entry.place}): "
                "remove one, or make the names differ if they are two people"
            )


def _mark_id(entry: Entry, key: Key, issued: int | None) -> int:
    if issued is None:
        return key.mark_id(entry.name) if entry.mark_id is None else entry.mark_id
    if entry.mark_id not in (None, issued):
        raise RecipientError(
            f"{entry.name!r} ({entry.place}) already has the mark id {issued} in the catalog, "
            f"not {entry.mark_id}: keep that id, or use another name"
        )
    return issued
