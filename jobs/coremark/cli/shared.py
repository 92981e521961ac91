"""Options that several commands share. Nothing heavy is imported here."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer

from coremark.cli.output import Outcome
from coremark.cli.process import prepare_workers
from coremark_pipelines.options import Limits, OpenOptions
from coremark_pipelines.runner.execution import Execution

RecipientsFile = Annotated[
    str | None,
    typer.Option(
        "--recipients",
        metavar="FILE",
        help="A list of recipients: one name on each line, e-mail addresses, CSV, a workbook or vCards.",
    ),
]
RecipientsEncoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The text encoding of that list, such as cp1251, if it cannot be detected."
    ),
]
RecipientsColumns = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMNS",
        help="The list's columns that make up a name, by heading or number, as in 'Given,Family' or '2,1'.",
    ),
]
RecipientsSheet = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The sheet to read, if that list is a workbook with several."),
]

Command = Callable[..., Outcome]
OptionGroups = dict[str, Callable[..., object]]
_Result = TypeVar("_Result")


def _opening(
    password: Annotated[
        str | None,
        typer.Option(
            metavar="TEXT", envvar="COREMARK_PASSWORD", help="The password that opens protected files."
        ),
    ] = None,
    max_pixels: Annotated[
        int, typer.Option(min=1, metavar="N", help="Refuse a page that has more pixels than this.")
    ] = (Limits.max_pixels),
    max_pages: Annotated[
        int, typer.Option(min=1, metavar="N", help="Refuse a file that has more pages than this.")
    ] = (Limits.max_pages),
    max_file_bytes: Annotated[
        int, typer.Option(min=1, metavar="N", help="Refuse a file that has more bytes than this.")
    ] = (Limits.max_file_bytes),
    max_components: Annotated[
        int,
        typer.Option(
            min=1, metavar="N", help="Refuse a page that has more separate pieces of ink than this."
        ),
    ] = Limits.max_components,
) -> OpenOptions:
    return OpenOptions(Limits(max_pixels, max_pages, max_file_bytes, max_components), password)


def _execution(
    workers: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="How many worker processes to start.  [default: up to one for each core]",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run on the Dask cluster at this address, and start no workers here."
        ),
    ] = None,
    memory_limit: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="The memory that each worker may use, such as 4GB.  [default: an equal share]",
        ),
    ] = None,
    timeout: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="Give up on a file if one of its pages takes longer than this."),
    ] = Execution.timeout,
    allow_insecure_key: Annotated[
        bool,
        typer.Option(
            "--allow-insecure-key",
            help="Send the key to other machines even if the connection is not encrypted.",
        ),
    ] = False,
) -> Execution:
    return Execution(workers, scheduler, None, memory_limit, timeout, allow_insecure_key)


_JOB_GROUPS: OptionGroups = {"opening": _opening, "execution": _execution}


def job(*worker_modules: str) -> Callable[[Command], Command]:
    """Replace a command's `opening` and `execution` parameters with the options that make them up.

    `worker_modules` are those that hold the job's tasks: local workers import them ahead of time.
    """

    def decorate(command: Command) -> Command:
        def run(**options: Any) -> Outcome:
            if "execution" in options:
                prepare_workers(options["execution"], worker_modules)
            return command(**options)

        names = inspect.signature(command).parameters
        return with_option_groups(
            run, command, {name: _JOB_GROUPS[name] for name in _JOB_GROUPS if name in names}
        )

    return decorate


def with_option_groups(
    run: Callable[..., _Result], command: Command, groups: OptionGroups, *, first: bool = False
) -> Callable[..., _Result]:
    """Return a function that has `command`'s help and options, and those of `groups`, and calls `run`.

    The parameters of a group's function become options. `run` gets its result under the group's name.
    The help lists them last, or else `first`.
    """
    members = {name: inspect.signature(build, eval_str=True).parameters for name, build in groups.items()}
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for name, parameter in signature.parameters.items() if name not in groups]
    shared = [parameter for group in members.values() for parameter in group.values()]
    ordered = shared + own if first else own + shared
    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in ordered]

    @functools.wraps(command)
    def gather(**options: Any) -> _Result:
        for name, group in members.items():
            options[name] = groups[name](**{option: options.pop(option) for option in group})
        return run(**options)

    gather.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather
