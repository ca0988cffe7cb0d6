"""The tables, and their place in the page."""

from collections.abc import Callable, Iterable, Sequence
from statistics import median

from benchmarks.peers.agreement import ERROR_RATE, Agreement
from benchmarks.peers.results import Results, Run
from benchmarks.peers.samplers import OURS, SAMPLERS
from benchmarks.peers.scores import MIN_ESS, Ratio, Score, Scores, lead
from benchmarks.peers.targets import TARGETS, measure, verdict

START, END = "<!-- peers: start -->", "<!-- peers: end -->"


def number(value: float) -> str:
    """Two significant digits, which is all that the noise allows."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def ratio_text(ratio: Ratio | None) -> str:
    if ratio is None:
        return ""
    return "unknown" if ratio.sign == "?" else f"{ratio.sign} {number(ratio.value)}×".strip()


def rate_text(score: Score) -> str:
    if score.is_bound:
        return f"≤ {number(score.rate)}"
    spread = f" ({number(min(score.by_seed))}–{number(max(score.by_seed))})"
    return number(score.rate) + spread * (len(score.by_seed) > 1)


def _table(heading: Sequence[str], rows: Iterable[Sequence[str]], words: int = 1) -> str:
    rule = "|" + "---|" * words + "--:|" * (len(heading) - words)
    first, *rest = (f"| {' | '.join(row)} |" for row in (heading, *rows))
    return "\n".join([first, rule, *rest])


def _grid(scores: Scores, cell: Callable[[str, str], str]) -> str:
    names = [name for name in SAMPLERS if any(name in row for row in scores.values())]
    rows = (
        [f"`{problem}`", *(cell(problem, name) if name in row else "" for name in names)]
        for problem, row in scores.items()
    )
    return _table(["problem", *(SAMPLERS[name].title for name in names)], rows)


def _speeds(scores: Scores) -> list[str]:
    def cell(problem: str, name: str) -> str:
        ratio = None if name == OURS else lead(scores[problem], name)
        return rate_text(scores[problem][name]) + (f", **{ratio_text(ratio)}**" if ratio else "")

    legend = (
        "Effective samples per CPU second of the slowest label-free quantity, warm-up included,\n"
        "with the range over seeds in brackets. In bold is DiscreteHMC's rate over the peer's.\n"
        f"A rate that rests on an ESS under {MIN_ESS}, summed over seeds, is a bound: ≤ is at "
        "most, ≥ at least."
    )
    return ["### Speed", legend, _grid(scores, cell)]


def _cost_text(runs: list[Run]) -> str:
    kinds = ([run.setup_seconds for run in runs if run.is_cold == cold] for cold in (True, False))
    times = " / ".join(f"{median(seconds):.1f}" if seconds else "–" for seconds in kinds)
    return f"{times} s, {max(run.peak_bytes for run in runs) / 1e6:,.0f} MB"


def _costs(results: Results, scores: Scores) -> list[str]:
    legend = (
        "CPU seconds from the model to the first draw, cold / cached, and peak memory. Cold is\n"
        "the first seed, with nothing of the model in any compile cache. JAGS, BMS, NumPyro and\n"
        "the Gibbs loops cache nothing. Memory is that of the process which samples: `jags`, R,\n"
        "or Python with PyMC imported."
    )
    if results.kernel_seconds is not None:
        legend += (
            "\nBefore that, DiscreteHMC compiles the kernels that all models share, once for each\n"
            f"installation. With the small models that call for them, that took "
            f"{results.kernel_seconds:.0f} s."
        )
    table = _grid(scores, lambda problem, name: _cost_text(results.of(problem)[name]))
    return ["### Compile time and memory", legend, table]


def _targets(scores: Scores) -> list[str]:
    rows = []
    for target in TARGETS:
        ratio = measure(target, scores)
        figures = [f"{number(target.least)}×", ratio_text(ratio), verdict(target, ratio)]
        rows.append([SAMPLERS[target.peer].title, target.where, *figures])
    legend = 'A target is "not shown" if its figure is a bound that leaves the answer open.'
    return ["### Targets", legend, _table(["against", "on", "target", "measured", ""], rows, 2)]


def _agreement(agreement: Agreement) -> list[str]:
    largest = max((abs(gap.errors) for gap in agreement.gaps), default=0)
    outcome = "**The samplers disagree.**" if agreement.failures else "The samplers agree."
    summary = (
        f"{outcome} {len(agreement.gaps)} posterior means were compared with those of the "
        f"sampler with the largest ESS\non each problem. The widest gap is {largest:.1f} standard "
        f"errors, and a family-wise error rate of {ERROR_RATE:.1%} allows {agreement.limit:.1f}."
    )
    parts = ["### Agreement", summary if agreement.gaps else "No means could be compared."]
    failures = [
        f"- `{gap.problem}`, `{gap.column}`: {SAMPLERS[gap.sampler].title} is {gap.errors:+.1f} "
        f"standard errors from {SAMPLERS[gap.reference].title}."
        for gap in agreement.failures
    ]
    unjudged = [
        f"- {sampler.title}: {', '.join(problems)}."
        for name, sampler in SAMPLERS.items()
        if (problems := [f"`{problem}`" for problem, own in agreement.unjudged if own == name])
    ]
    parts += ["\n".join(failures)] if failures else []
    if unjudged:
        parts += [f"Not judged, for an ESS under {MIN_ESS}:", "\n".join(unjudged)]
    return parts


def _setting(results: Results) -> list[str]:
    seeds = len({run.seed for run in results.runs})
    lengths = (
        f"Seeds: {seeds}. Each run is one chain on one thread, in a process of its own, and its "
        'first fifth is warm-up.\nDiscreteHMC has `continuous=True`, except under "default '
        'options". It makes 5,000 draws,\nand a peer gets up to about '
        f"{results.budget:g} CPU seconds."
    )
    return ["### Setting", f"{lengths}\n{results.setting}"]


def report(results: Results, scores: Scores, agreement: Agreement) -> str:
    parts = _speeds(scores) + _costs(results, scores) + _targets(scores)
    return "\n\n".join(parts + _agreement(agreement) + _setting(results))


def details(results: Results, scores: Scores) -> str:
    """For the console only: where each rate comes from."""
    rows = []
    for problem, row in scores.items():
        for name, runs in results.of(problem).items():
            each = 1e6 * sum(run.seconds for run in runs) / sum(run.iterations for run in runs)
            rows.append([problem, name, row[name].slowest, f"{row[name].ess:,.0f}", f"{each:,.0f}"])
    return _table(["problem", "sampler", "slowest", "ESS", "µs an iteration"], rows, 3)


def rewritten(page: str, text: str) -> str:
    before, _, rest = page.partition(START)
    _, found, after = rest.partition(END)
    if not found:
        raise ValueError(f"The page needs a line {START}, and later a line {END}.")
    return f"{before}{START}\n\n{text}\n\n{END}{after}"
