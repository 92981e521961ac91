"""The paper's experiments, each as a table of cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from statistics import mean

from benchmarks.paper import quoted
from benchmarks.paper.baselines import Tan19, Wu04, Yang23
from benchmarks.paper.cells import NO_ATTACK, PSNR, SSIM, Cell, Product
from benchmarks.paper.channels import PRINTERS, SCANNERS, Attack
from benchmarks.paper.methods import BLIND, GIVEN, IN_ORDER, Method, Published
from benchmarks.paper.pages import FACES
from benchmarks.paper.tables import Figure, Row, Table
from coremark_core import Parameters

# Pages behind a figure, at 64 bits each.
MANY, SOME, FEW = 6, 4, 2
CHANNELS = ("screenshot", "print-scan", "print-camera")
SCAN = Attack("print-scan")
PAIR = ("Calibri", "SimSun")
USUAL_POINTS = 14  # where the paper gives no size
BASELINES = {"Wu04": Wu04(), "Tan19": Tan19(), "Yang23": Yang23()}


def scheme(**parameters: float) -> Published:
    return Published(Parameters(**parameters))


LEAST_SHARE = 0.55  # chosen on pages with seeds from 100
PARTIAL = scheme(edit_share=LEAST_SHARE)
PLAIN, MODULATED, UNSELECTIVE = scheme(), scheme(modulator=True), scheme(selection=False)
WAYS = {"positions given": (PLAIN, GIVEN), "blind, ES": (MODULATED, BLIND), "in order": (PLAIN, IN_ORDER)}

# What a column varies: the fonts, their size, and the attack.
Setting = tuple[Sequence[str], float, Attack]


def cells(method: Method | Product, measure: str, setting: Setting, pages: int) -> tuple[Cell, ...]:
    fonts, points, attack = setting
    attack = NO_ATTACK if measure in (PSNR, SSIM) else attack
    return tuple(Cell(method, font, points, seed, attack, measure) for font in fonts for seed in range(pages))


def row(
    group: str,
    label: str,
    way: tuple[Method | Product, str],
    settings: Sequence[Setting],
    pages: int,
    paper: Sequence[float] | None = None,
    bar: bool = False,
) -> Row:
    beside = paper or [None] * len(settings)
    pairs = zip(settings, beside, strict=True)
    return Row(group, label, [Figure(cells(*way, at, pages), it, bar and it is not None) for at, it in pairs])


def quotation(group: str, figures: Sequence[float], label: str = "paper") -> Row:
    return Row(group, label, [Figure(paper=figure) for figure in figures])


def three_ways(
    group: str, settings: Sequence[Setting], pages: int, paper: Sequence[float] | None = None
) -> Iterator[Row]:
    if paper:
        yield quotation(group, paper)
    for label, way in WAYS.items():
        yield row(group, label, way, settings, pages, None if way[1] == IN_ORDER else paper, bar=True)


def papers_size(font: str) -> float:
    return 18 if FACES[font].language == "en" else USUAL_POINTS


def sizes() -> Iterator[Table]:
    for font in PAIR:
        ours, others, name = [], [], f"sizes-{FACES[font].language}"
        for channel in CHANNELS:
            settings = [([font], points, Attack(channel)) for points in quoted.SIZES]
            ours += three_ways(channel, settings, MANY, quoted.BY_SIZE[font, channel, "CoreMark"])
            for label, method in BASELINES.items():
                paper = quoted.BY_SIZE.get((font, channel, label))
                others.append(row(channel, label, (method, GIVEN), settings, FEW, paper))
            paper = quoted.BY_SIZE[font, channel, "AutoStegaFont"]
            others.append(quotation(channel, paper, "AutoStegaFont, quoted"))
        yield Table(name, quoted.SIZES, ours, "size in points")
        yield Table(f"baselines-{name}", quoted.SIZES, others)


def remedies() -> Iterator[Table]:
    """The hardest blind reads again, with more characters in a sub-line or with a stronger mark."""
    hard = [("Calibri", 24, "screenshot"), ("SimSun", 12, "print-camera")]
    hard += [("SimSun", 22, channel) for channel in CHANNELS]
    settings = [([font], size, Attack(channel)) for font, size, channel in hard]
    paper = [
        quoted.BY_SIZE[font, channel, "CoreMark"][quoted.SIZES.index(size)] for font, size, channel in hard
    ]
    variants = {"N_s = 5": scheme(modulator=True, sub_lines=5), "β = 2": scheme(modulator=True, strength=2)}
    rows = [
        row("blind, ES", label, (it, BLIND), settings, MANY, paper, True) for label, it in variants.items()
    ]
    columns = [f"{font} {size}, {channel}" for font, size, channel in hard]
    yield Table("remedies", columns, [quotation("blind, ES", paper), *rows])


def fonts_and_languages() -> Iterator[Table]:
    for name, fonts, paper in (
        ("fonts", quoted.FONTS, quoted.BY_FONT),
        ("languages", quoted.LANGUAGES, quoted.BY_LANGUAGE),
    ):
        ours, others = [], []
        for channel in CHANNELS:
            settings = [([font], papers_size(font), Attack(channel)) for font in fonts]
            ours += three_ways(channel, settings, SOME, paper[channel, "CoreMark"])
            for label, method in BASELINES.items():
                others.append(
                    row(channel, label, (method, GIVEN), settings, FEW, paper.get((channel, label)))
                )
        yield Table(name, fonts, ours)
        yield Table(f"baselines-{name}", fonts, others)


def quality() -> Iterator[Table]:
    for name, fonts, paper in (
        ("quality-fonts", quoted.NINE_FONTS, quoted.QUALITY),
        ("quality-languages", quoted.LANGUAGES, quoted.BY_LANGUAGE),
    ):
        rows, settings = [], [([font], papers_size(font), NO_ATTACK) for font in fonts]
        for measure in (PSNR, SSIM):
            bar, small = paper[measure, "CoreMark"], [([font], 10, NO_ATTACK) for font in fonts]
            rows += [
                quotation(measure, bar),
                row(measure, "published", (PLAIN, measure), settings, SOME, bar, bar=True),
                row(measure, "partial edits", (PARTIAL, measure), settings, SOME, bar, bar=True),
                row(measure, "without selection", (UNSELECTIVE, measure), settings, FEW, bar, bar=True),
                row(measure, "at 10 pt", (PLAIN, measure), small, FEW, bar, bar=True),
                row(measure, "the product, full page and weight", (Product(), measure), settings, 1),
            ]
            for label, method in BASELINES.items():
                rows.append(row(measure, label, (method, measure), settings, 1, paper.get((measure, label))))
        yield Table(name, fonts, rows)


def partial_edits() -> Iterator[Table]:
    """What editing only the middle of a core costs in accuracy, on the channel that blurs most."""
    paper = {
        font: quoted.BY_SIZE[font, "print-camera", "CoreMark"][quoted.SIZES.index(papers_size(font))]
        for font in PAIR
    }
    paper |= dict(zip(quoted.FONTS, quoted.BY_FONT["print-camera", "CoreMark"], strict=True))
    figures = [paper[font] for font in quoted.NINE_FONTS]
    settings = [([font], papers_size(font), Attack("print-camera")) for font in quoted.NINE_FONTS]
    ways = {
        "positions given": (PARTIAL, GIVEN),
        "blind, ES": (scheme(modulator=True, edit_share=LEAST_SHARE), BLIND),
    }
    rows = [row("print-camera", label, way, settings, SOME, figures, bar=True) for label, way in ways.items()]
    yield Table("partial-edits", quoted.NINE_FONTS, [quotation("print-camera", figures), *rows])


def _pair(attacks: Sequence[Attack]) -> list[Setting]:
    return [(PAIR, USUAL_POINTS, attack) for attack in attacks]


def digital() -> Iterator[Table]:
    for name, axis, values, paper in (
        ("jpeg", "JPEG quality", (10, 30, 50, 70, 90), [quoted.JPEG] * 5),
        ("scale", "scale factor", (0.25, 0.5, 0.75, 1.25, 1.5), None),
    ):
        rows = []
        for font in PAIR:
            settings = [([font], USUAL_POINTS, Attack(name, value)) for value in values]
            rows += three_ways(font, settings, FEW, paper)
            rows += [row(font, label, (method, GIVEN), settings, FEW) for label, method in BASELINES.items()]
        yield Table(name, values, rows, axis)


def camera() -> Iterator[Table]:
    for name, unit, paper in (("distance", " cm", quoted.BY_DISTANCE), ("angle", "°", quoted.BY_ANGLE)):
        settings = _pair([Attack(name, value) for value in paper])
        rows = list(three_ways("print-camera", settings, FEW, list(paper.values())))
        yield Table(name, [f"{value}{unit}" for value in paper], rows)


def devices() -> Iterator[Table]:
    rows = []
    for label, way in list(WAYS.items())[:2]:
        paper = [round(mean(quoted.DEVICES[way[0] == MODULATED]), 2)] * len(SCANNERS)
        rows.append(quotation(label, paper, "paper, mean of its six pairs"))
        for printer in PRINTERS:
            settings = _pair([Attack("print-scan", (printer, scanner)) for scanner in SCANNERS])
            rows.append(row(label, f"{printer} printer", way, settings, FEW, paper, bar=True))
    yield Table("devices", [f"{scanner} scanner" for scanner in SCANNERS], rows)


def attacks() -> Iterator[Table]:
    rows, shares = [], (0.1, 0.25, 0.5, 1.0)
    for group, binarised in (("grey", False), ("binarised", True)):
        rows += three_ways(group, _pair([Attack(name, binarised=binarised) for name in CHANNELS]), SOME)
    yield Table("binarisation", CHANNELS, rows)
    settings = [(["SimSun"], USUAL_POINTS, Attack("tampering", share)) for share in shares]
    yield Table("tampering", [f"{share:.0%}" for share in shares], list(three_ways("SimSun", settings, FEW)))


def steps() -> Iterator[Table]:
    """Section III: what each method's strength costs, and whether it can always be embedded."""
    methods = {
        "published": [scheme(strength=strength) for strength in range(1, 6)],
        "Wu04": [Wu04(step) for step in (100, 200, 300, 400, 500)],
        "Tan19": [Tan19(step) for step in (0.05, 0.1, 0.15, 0.2, 0.25)],
        "Yang23": [Yang23(step) for step in (6, 8, 10, 12, 14)],
    }
    rows = []
    for group, attack in (("no attack", NO_ATTACK), ("screenshot", Attack("screenshot")), (PSNR, NO_ATTACK)):
        for label, ladder in methods.items():
            own = IN_ORDER if (label, attack) == ("published", NO_ATTACK) else GIVEN
            measure, setting = PSNR if group == PSNR else own, (["Arial"], 12, attack)
            rows.append(Row(group, label, [Figure(cells(step, measure, setting, FEW)) for step in ladder]))
    yield Table("steps", range(1, 6), rows, "step")


def ablations() -> Iterator[Table]:
    points, rows = (10, 14, 18, 24), []
    for group in (*CHANNELS[:2], PSNR, SSIM):
        settings = [(["Calibri"], size, Attack(group)) for size in points]
        for strength in (1, 2, 3):
            for measure in (GIVEN, IN_ORDER) if group in CHANNELS else (group,):
                label = f"β = {strength}" + f", {measure}" * (group in CHANNELS)
                rows.append(row(group, label, (scheme(strength=strength), measure), settings, FEW))
    yield Table("strength", [f"{size} pt" for size in points], rows)

    tolerances = (1, 3, 6, 10, 15, 20)
    variants = [scheme(tolerance=tolerance) for tolerance in tolerances]
    yield Table("tolerance", tolerances, list(_variants(variants, FEW)))
    yield Table("selection", ("off", "on"), list(_variants([UNSELECTIVE, PLAIN], SOME)))

    rows, settings = [], [(PAIR, size, SCAN) for size in points]
    for group, measure, methods in (
        ("published, positions given", GIVEN, (PLAIN, MODULATED)),
        ("published, in order", IN_ORDER, (PLAIN, MODULATED)),
        ("Tan19, K = 0.1", GIVEN, (Tan19(0.1), Tan19(0.1, modulator=True))),
    ):
        for label, method in zip(("without ES", "with ES"), methods, strict=True):
            rows.append(row(group, label, (method, measure), settings, FEW))
    yield Table("modulator", points, rows, "size in points")


def _variants(methods: Sequence[Published], pages: int) -> Iterator[Row]:
    for font in PAIR:
        for measure in (GIVEN, IN_ORDER, PSNR):
            figures = [Figure(cells(it, measure, ([font], USUAL_POINTS, SCAN), pages)) for it in methods]
            yield Row(font, measure, figures)


def all_tables() -> list[Table]:
    experiments = (
        sizes,
        remedies,
        fonts_and_languages,
        quality,
        partial_edits,
        digital,
        camera,
        devices,
        attacks,
        steps,
        ablations,
    )
    return [table for experiment in experiments for table in experiment()]
