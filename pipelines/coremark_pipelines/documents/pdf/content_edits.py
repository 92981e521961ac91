"""Turn changes to single operations into a patch."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from pikepdf import Name

from coremark_pipelines.documents.pdf.drawing import Content, Glyphs, named
from coremark_pipelines.documents.pdf.patch import Added, Patch, Recoded
from coremark_pipelines.documents.pdf.state import CLIP_ONLY, INVISIBLE

_PLAIN = "<< /ca 1 /CA 1 /BM /Normal /SMask /None /op false /OP false >>"


class ContentEdits:
    """Replacements for operations, and new data for images, anywhere in a page's streams."""

    def __init__(self) -> None:
        self.lines: defaultdict[Content, dict[int, bytes]] = defaultdict(dict)
        self.after: defaultdict[int, bytes] = defaultdict(bytes)  # to add after the page's own operations
        self.ending = b""  # to add after all of them, in the page's initial state
        self.recoded: defaultdict[Content, list[Recoded]] = defaultdict(list)
        self.added: defaultdict[Content, list[Added]] = defaultdict(list)
        self.fonts: dict[Content, dict[str, str]] = {}  # see `Patch`
        self.occurrences: defaultdict[Content, list[int]] = defaultdict(list)

    def hide(self, glyphs: Glyphs) -> None:
        """Make text invisible, so that it can still be found and selected. Outlines are deleted."""
        content, index = glyphs.content, glyphs.index
        if glyphs.path_start is None:
            self.lines[content][index] = _unpainted(content, index)
        else:
            self.lines[content].update(dict.fromkeys(range(glyphs.path_start, index + 1), b""))

    def patch(self, content: Content) -> Patch:
        """Return the patch of a page's stream, or of a form's."""
        lines = dict(self.lines.get(content, {}))
        patch = Patch(added=list(self.added.get(content, [])), recoded=self.recoded.get(content, []))
        patch.unfolded, names = content.unfolded, fresh_names(content, "/XObject", "Fm")
        for index, form in content.forms.items():
            if lines.get(index) != b"" and self._touches(form):
                name = next(names)
                patch.forms[name] = self.patch(form)
                patch.forms[name].old_name = form.path[-1]
                lines[index] = lines.get(index, b"") + f" {name} Do".encode()
        patch.kept = sorted(_still_drawn(content, lines))
        patch.fonts, patch.occurrences = self.fonts.get(content), self.occurrences.get(content, [])
        own = [line.replace(b"%", b"%%") for line in content.lines] if patch.occurrences else None
        if content.path and lines:
            patch.content = zlib.compress(b"\n".join(_merged(own or content.lines, lines, {})))
        elif not content.path and (lines or self.after or self.ending):
            body = [
                b"q",
                *_merged(own or content.lines, lines, self.after),
                content.ending + b"Q",
                self.ending,
            ]
            patch.content = zlib.compress(b"\n".join(body))
        return patch

    def _touches(self, content: Content) -> bool:
        own = self.lines.get(content) or self.recoded.get(content) or self.fonts.get(content)
        return bool(own) or any(map(self._touches, content.forms.values()))


def isolate(page: Content, colours: Mapping[Glyphs, bytes], *, in_place: bool = True) -> Patch:
    """Return a patch that leaves only these glyphs, opaque and each in its own RGB colour.

    Other text is made invisible, since it moves what follows it. Without `in_place` it is deleted.
    """
    edits, chosen = ContentEdits(), defaultdict[Content, list[Glyphs]](list)
    for glyphs in colours:
        chosen[glyphs.content].append(glyphs)

    def visit(content: Content) -> bool:
        inner = [index for index, form in content.forms.items() if visit(form)]
        if content.path and not inner and content not in chosen:
            return False
        plain = next(fresh_names(content, "/ExtGState", "Gs"))
        edits.added[content].append(Added("/ExtGState", plain, _PLAIN))
        lines = edits.lines[content]
        lines.update(content.artwork)
        lines.update({index: _unpainted(content, index) if in_place else b"" for index in content.modes})
        lines.update(dict.fromkeys(inner, f"{plain} gs".encode()))
        for glyphs in chosen.get(content, []):
            lines[glyphs.index] = content.lines[glyphs.index]
            first = glyphs.index if glyphs.path_start is None else glyphs.path_start
            colour = colours[glyphs]
            lines[first] = b"%s gs %s rg %s RG %s" % (plain.encode(), colour, colour, content.lines[first])
        return True

    visit(page)
    return edits.patch(page)


def fresh_names(content: Content, category: str, stem: str) -> Iterator[str]:
    """Yield names that the stream's resources do not use."""
    number = 0
    while True:
        number += 1
        if named(content.resources, category, Name(name := f"/{stem}{number}")) is None:
            yield name


def _unpainted(content: Content, index: int) -> bytes:
    mode = content.modes[index]
    return b"%d Tr %s %d Tr" % (CLIP_ONLY if mode > INVISIBLE else INVISIBLE, content.lines[index], mode)


def _merged(own: list[bytes], lines: Mapping[int, bytes], after: Mapping[int, bytes]) -> list[bytes]:
    merged = own.copy()
    for index, line in lines.items():
        merged[index] = line
    for index, more in after.items():
        merged[index] += b"\n" + more
    return merged


def _still_drawn(content: Content, replaced: Iterable[int]) -> set[str]:
    """A form without resources of its own draws from those of the stream that draws it."""
    names = set()
    for index in content.drawn.keys() - set(replaced):
        names.add(content.drawn[index])
        if (form := content.forms.get(index)) and form.inherits:
            names |= _still_drawn(form, ())
    return names
