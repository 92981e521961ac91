"""Options that several commands share. Nothing heavy is imported here."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from coremark.cli.process import prepare_workers
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.runner.execution import Execution

KeyFile = Annotated[str, typer.Option("--key", metavar="KEYFILE", help="The key, from `coremark keygen`.")]
RecipientsFile = Annotated[
    str | None,
    typer.Option("--recipients", metavar="FILE", help="A list of recipients: one name a line, CSV or TSV."),
]
RecipientsEncoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="That list's encoding, such as cp1251, if it is unclear.")
]

Command = Callable[..., int | None]


def _opening(
    password: Annotated[
        str | None,
        typer.Option(metavar="TEXT", envvar="COREMARK_PASSWORD", help="The password of protected PDFs."),
    ] = None,
    max_pixels: Annotated[int, typer.Option(min=1, metavar="N", help="The most pixels on a page.")] = (
        Limits.max_pixels
    ),
    max_pages: Annotated[int, typer.Option(min=1, metavar="N", help="The most pages in a file.")] = (
        Limits.max_pages
    ),
    max_file_bytes: Annotated[int, typer.Option(min=1, metavar="N", help="The largest file.")] = (
        Limits.max_file_bytes
    ),
    max_components: Annotated[
        int, typer.Option(min=1, metavar="N", help="The most separate pieces of ink on a page.")
    ] = Limits.max_components,
) -> OpenOptions:
    return OpenOptions(Limits(max_pixels, max_pages, max_file_bytes, max_components), password)


def _execution(
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local worker processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
    memory_limit: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Memory for each local worker, such as 4GB.  [default: its share]"),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Give a file up when one page takes this long.")
    ] = Execution.timeout,
    allow_insecure_key: Annotated[
        bool, typer.Option("--allow-insecure-key", help="Send the key to other hosts even without TLS.")
    ] = False,
) -> Execution:
    return Execution(workers, scheduler, None, memory_limit, timeout, allow_insecure_key)


_GROUPS: dict[str, Callable[..., object]] = {"opening": _opening, "execution": _execution}


def job(*worker_modules: str) -> Callable[[Command], Command]:
    """Replace a command's `opening` and `execution` parameters with the options that make them up.

    `worker_modules` are those that hold the job's tasks: local workers import them ahead of time.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        groups = {
            name: inspect.signature(build, eval_str=True).parameters
            for name, build in _GROUPS.items()
            if name in signature.parameters
        }
        own = [parameter for name, parameter in signature.parameters.items() if name not in groups]
        shared = [parameter for group in groups.values() for parameter in group.values()]
        parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own + shared]

        @functools.wraps(command)
        def run(**options: Any) -> int | None:
            for name, group in groups.items():
                options[name] = _GROUPS[name](**{option: options.pop(option) for option in group})
            if "execution" in groups and options["execution"].scheduler is None:
                prepare_workers(*worker_modules)
            return command(**options)

        run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
