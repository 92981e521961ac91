"""`evaluate`: check what was asked for, draw the sample, drive the work and write the results."""

from __future__ import annotations

from collections.abc import Iterator

from coremark_core.keys import MAX_COLLUDERS
from coremark_core.simulation import CHANNELS
from coremark_pipelines.errors import CoreMarkError
from coremark_pipelines.evaluation.captures import CAPTURES, FORMAT
from coremark_pipelines.evaluation.sample_copies import CopyResult, EvaluationContext, SampleCopy, try_copies
from coremark_pipelines.evaluation.sample_plan import Plan
from coremark_pipelines.evaluation.sampling import sample_pages
from coremark_pipelines.evaluation.summary import EvaluationSummary, summarise
from coremark_pipelines.marking.settings import STRONGEST, WEAKEST
from coremark_pipelines.options import OpenOptions
from coremark_pipelines.results import Status
from coremark_pipelines.runner.dispatch import Failed
from coremark_pipelines.runner.runner import Runner
from coremark_pipelines.storage.listing import Tree
from coremark_pipelines.storage.location import SCRATCH, Location, keep_apart
from coremark_pipelines.storage.tables import Row, write_alone


def run_evaluate(
    source: Location, output: Location, plan: Plan, opening: OpenOptions, runner: Runner
) -> EvaluationSummary:
    """Evaluate a sample of `source`. An earlier evaluation in `output` is replaced when this one is done."""
    _check_plan(plan)
    tree = Tree.at(source)
    _check_output(source, output)
    with runner:
        pages, unusable = sample_pages(tree, plan, opening, runner)
        if not pages and all(survey.status == Status.SKIPPED for survey in unusable):
            raise CoreMarkError(f"No document was found in {source}. Give a folder of images or PDFs.")
        # Before the long part, so that a folder which cannot be written is noticed early.
        FORMAT.claim(output, None)
        runner.progress.expect(len(pages))
        copies = [
            SampleCopy(number, entry, index, strength)
            for number, (entry, index) in enumerate(pages, 1)
            for strength in plan.strengths
        ]
        tried = list(_drive(EvaluationContext(tree.folder, opening, plan), copies, runner))
    tried.sort(key=lambda each: (each.copy.number, each.copy.strength))
    rows: list[Row] = [row for each in tried for row in each.rows]
    rows += [{"source": each.entry.label, "status": each.status, "reason": each.reason} for each in unusable]
    for folder in ("pictures", CAPTURES.name):
        (output / folder).remove_tree()
    for each in tried:
        if each.picture:
            (output / each.copy.picture).write(each.picture)
    write_alone(output / CAPTURES.name, CAPTURES, rows)
    output.sweep()
    return summarise(rows, plan, str(output))


def _drive(job: EvaluationContext, copies: list[SampleCopy], runner: Runner) -> Iterator[CopyResult]:
    secret = job.opening.password is not None
    for outcome in runner.run(try_copies, job, copies, needs=[job.folder], secret=secret):
        if isinstance(outcome, Failed):
            done = [CopyResult(outcome.item, [outcome.item.row(status=Status.ERROR, reason=outcome.reason)])]
        else:
            done = outcome.result
        runner.progress.advance(len(done) / len(job.plan.strengths))
        yield from done


def _check_plan(plan: Plan) -> None:
    if plan.pages < 1:
        raise CoreMarkError("The sample needs at least one page.")
    if not plan.strengths or not all(WEAKEST <= strength <= STRONGEST for strength in plan.strengths):
        raise CoreMarkError(f"A strength is a number from {WEAKEST:g} to {STRONGEST:g}.")
    if not plan.channels or not set(plan.channels) <= set(CHANNELS):
        raise CoreMarkError(f"A channel is one of {', '.join(CHANNELS)}.")
    if not isinstance(plan.colluders, int) or not 1 <= plan.colluders <= MAX_COLLUDERS:
        raise CoreMarkError(f"The number of colluders is a whole number from 1 to {MAX_COLLUDERS}.")


def _check_output(source: Location, output: Location) -> None:
    keep_apart(output, "output", source, "source")
    keep_apart(source, "source", output, "output")
    info = output.info()
    if info and info["type"] != "directory":
        raise CoreMarkError(f"The output {output} is a file. Give a folder.")
    if FORMAT.check(output, None) is None and set(output.names()) - {SCRATCH}:
        raise CoreMarkError(f"{output} holds other files. Give the evaluation a folder of its own.")
