"""Mark born-digital text as live text: each occurrence of a glyph uses a variant with its carriers moved.

`source_fonts` reads a font's codes, widths and outlines, `typesetting` finds each glyph's place, `unseen`
gathers those that do not show, and `live_page` makes a recipient's part. `shared_fonts` merges the parts of
all pages into one new font for each old one.
"""
