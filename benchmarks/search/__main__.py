"""How finding a page holds up as the index grows: python -m benchmarks.search [--write]

Captures are simulated. The index is on disk, and a million pages take about 30 GB there. Times are processor
seconds of one thread.
"""

from __future__ import annotations

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.report import fill_in, markdown
from benchmarks.search.pages import distractor
from benchmarks.search.synthetic import CodeModel, write_segment
from benchmarks.search.tracing import kept, leaked, measure


def tables(work: Path, leaks: int, sample: int, sizes: list[int]) -> dict[str, str]:
    """Measure each index in a process of its own, so that its peak memory is its own."""
    real = [(case.page_id, case.record.features) for case in (leaked(work, n) for n in range(leaks))]
    model = CodeModel(
        kept(work / f"sample-{sample}.pickle", lambda: [distractor(n).features for n in range(sample)])
    )
    results, facts = [], []
    for pages in sizes:
        segment = write_segment(work, pages, real, model)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            means, peak = pool.submit(measure, work, leaks, segment).result()
        results.append(means)
        stored = sum((work / name).stat().st_size for name in segment.files)
        innocents = sum(each[1] for each in means.values()) * leaks
        facts.append(
            [
                f"{segment.entries:,}",
                f"{stored / 1e9:.2f}",
                str(segment.bucket_bits),
                f"{peak:.0f}",
                f"{innocents:.0f}",
            ]
        )
    header = [f"{pages:,} pages" for pages in sizes]
    labels = [
        "Entries",
        "Index on disk, GB",
        "Bits that choose a bucket",
        "Peak memory, MB",
        "Innocent recipients named",
    ]

    def by_kind(title: str, cell) -> str:
        return markdown(
            [title, *header], [[kind, *(cell(*each[kind]) for each in results)] for kind in results[0]]
        )

    sampled = (
        f"The sample has {model.per_page:,.0f} features a page, of which {model.recurring_share:.0%} recur."
    )
    return {
        "right": by_kind(f"Right, of {leaks}", lambda right, *_: f"{right * leaks:.0f}"),
        "seconds": by_kind("Seconds", lambda _, __, seconds, *___: f"{seconds:.2f}"),
        "read": by_kind("Ranges and MB read", lambda *each: f"{each[3]:,.0f} / {each[4] / 1e6:.1f}"),
        "sizes": markdown(["", *header], [[label, *row] for label, *row in zip(labels, *facts, strict=True)])
        + f"\n\n{sampled}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaks", type=int, default=20, help="pages that are marked and leaked")
    parser.add_argument(
        "--sample", type=int, default=300, help="pages whose features the synthetic ones follow"
    )
    parser.add_argument(
        "--pages", type=int, nargs="+", default=[1_000, 30_000, 1_000_000], help="sizes of the index"
    )
    parser.add_argument(
        "--keep", type=Path, help="a folder in which to keep the inputs for a run with the same options"
    )
    parser.add_argument("--write", action="store_true", help="put the tables in the README beside this file")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = options.keep or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        blocks = tables(work, options.leaks, options.sample, options.pages)
    print("\n\n".join(blocks.values()))
    if options.write:
        fill_in(Path(__file__).with_name("README.md"), blocks)


if __name__ == "__main__":
    main()
