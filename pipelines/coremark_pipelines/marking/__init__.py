"""Making marked copies, in the jobs `analyze` and `embed` and on demand. Analysing is embedding for nobody.

`embedding.py` has the jobs from top to bottom, and `document_marking.py` what happens to each document.
"""
