"""A download endpoint that gives each reader their own marked copy. docs/on-demand.md explains it."""

from __future__ import annotations

import io
from collections.abc import Callable

from flask import Blueprint, Response, abort, current_app, send_file

import coremark


def downloads(issuer: coremark.Issuer, reader_of: Callable[[str], str | None]) -> Blueprint:
    """Return the endpoint, for `app.register_blueprint`.

    `reader_of(path)` is your application's. It returns the person who is signed in, as in
    "Ann Lee <ann@example.org>", or None unless they may read that document.
    """
    blueprint = Blueprint("downloads", __name__)

    @blueprint.get("/documents/<path:path>")
    def download(path: str) -> Response:
        reader = reader_of(path) or abort(403)
        try:
            copy = issuer.issue(path, reader)
        except coremark.SourceNotFound:
            abort(404)
        except coremark.CoreMarkError as error:  # never fall back to the original
            current_app.logger.error("No copy of %r for %r: %s", path, reader, error)
            abort(422 if isinstance(error, coremark.SourceError) else 503)
        for warning in copy.warnings:
            current_app.logger.warning("%r: %s", path, warning)
        response = send_file(io.BytesIO(copy.content), download_name=copy.name, as_attachment=True)
        # A shared cache would hand this reader's copy to the next one, whose leak would then name this one.
        response.headers["Cache-Control"] = "private, no-store"
        return response

    return blueprint
