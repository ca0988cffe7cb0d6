"""The tables, and their place in the page."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import median

from benchmarks.peers.agreement import ERROR_RATE, Agreement
from benchmarks.peers.convergence import ESS, R_HAT
from benchmarks.peers.results import Results
from benchmarks.peers.samplers import OURS, SAMPLERS
from benchmarks.peers.scores import MIN_ESS, Score, Scores

START, END = "<!-- peers: start -->", "<!-- peers: end -->"


def number(value: float) -> str:
    """Two significant digits, which is all that the noise allows."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def _wait_text(score: Score) -> str:
    if score.is_wrong:
        return "wrong mode"
    if math.isinf(score.wait):
        return f"not in {number(score.spent)}"
    return f"{number(score.wait)} / {number(score.seconds(with_setup=True))}"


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


def _leads(scores: Scores, with_setup: bool) -> dict[str, float]:
    """The quickest peer's time over ours, hand-written loops aside. For a peer that never got
    there, that is the time that it was given."""
    leads = {}
    for problem, row in scores.items():
        peers = [x for name, x in row.items() if name not in (OURS, "gibbs") and not x.is_wrong]
        if OURS in row and peers:
            times = [min(x.wait, x.spent) + x.setup * with_setup for x in peers]
            leads[problem] = min(times) / row[OURS].seconds(with_setup)
    return leads


def _standing(scores: Scores, with_setup: bool) -> str:
    if not (leads := _leads(scores, with_setup)):
        return ""
    return (
        f"{'With' if with_setup else 'Without'} compilation, DiscreteHMC is first on "
        f"{sum(x > 1 for x in leads.values())} of {len(leads)} problems, hand-written Gibbs aside. "
        f"At the median\nproblem the quickest peer takes at least {number(median(leads.values()))} "
        "times as long."
    )


def _waits(results: Results, scores: Scores) -> list[str]:
    legend = (
        f"CPU seconds until four chains have an R-hat of {R_HAT} and an ESS of {ESS} in every "
        'label-free quantity:\nwithout / with the model\'s compilation, from cold caches. "Not in" '
        "gives the length of a run that never got there."
    )
    if results.kernel_seconds is not None:
        legend += (
            "\nDiscreteHMC also compiles the kernels that all models share, once for each "
            "installation. With the\nsmall models that call for them, that took "
            f"{results.kernel_seconds:.0f} s."
        )
    table = _grid(scores, lambda problem, name: _wait_text(scores[problem][name]))
    standings = "\n".join(_standing(scores, with_setup) for with_setup in (False, True))
    return ["### Time to the answer", legend, table, standings]


def _speeds(results: Results, scores: Scores) -> list[str]:
    def cell(problem: str, name: str) -> str:
        score = scores[problem][name]
        megabytes = max(run.peak_bytes for run in results.of(problem)[name]) / 1e6
        return f"{'≤ ' * score.is_bound}{number(score.rate)} ({megabytes:,.0f})"

    legend = (
        "Effective samples per CPU second of the slowest quantity, after warm-up. A rate that "
        f"rests on an ESS\nunder {MIN_ESS} is only a bound. In brackets are the peak megabytes of "
        "the process which samples."
    )
    return ["### Speed and memory", legend, _grid(scores, cell)]


def _agreement(agreement: Agreement) -> list[str]:
    if not agreement.gaps:
        return []
    largest = max(abs(gap.errors) for gap in agreement.gaps)
    outcome = "**Some runs disagree.**" if agreement.failures else "The runs that converged agree."
    summary = (
        f"{outcome} {len(agreement.gaps)} posterior means were compared with those of chains that "
        f"start at the true values.\nThe widest gap is {largest:.1f} standard errors, and a "
        f"family-wise error rate of {ERROR_RATE:.1%} allows {agreement.limit:.1f}."
    )
    failures = [
        f"- `{gap.problem}`, `{gap.column}`: {SAMPLERS[gap.sampler].title} is {gap.errors:+.1f} "
        "standard errors off."
        for gap in agreement.failures
    ]
    return ["### Agreement", summary, *(["\n".join(failures)] if failures else [])]


def _setting(results: Results) -> list[str]:
    seeds = len({run.seed for run in results.runs})
    lengths = (
        f"Seeds: {seeds}. The chains of a run take turns on one thread. A peer gets about "
        f"{results.budget:g} CPU seconds, or twice\nwhat DiscreteHMC needed if that is more."
    )
    return ["### Setting", f"{lengths}\n{results.setting}"]


def report(results: Results, scores: Scores, agreement: Agreement) -> str:
    parts = _waits(results, scores) + _speeds(results, scores)
    return "\n\n".join(parts + _agreement(agreement) + _setting(results))


def details(results: Results, scores: Scores) -> str:
    """For the console only: where each figure comes from."""
    rows = []
    for problem, row in scores.items():
        for name, score in row.items():
            run = results.of(problem)[name][0]
            figures = score.ess, run.draws, 1e6 * run.draw_seconds / run.draws
            cells = [f"{x:,.0f}" for x in figures] + [number(run.warm_up_seconds)]
            rows.append([problem, name, score.slowest, *cells])
    heading = ["problem", "sampler", "slowest", "ESS", "draws", "µs a draw", "warm-up, s"]
    return _table(heading, rows, 3)


def rewritten(page: str, text: str) -> str:
    before, _, rest = page.partition(START)
    _, found, after = rest.partition(END)
    if not found:
        raise ValueError(f"The page needs a line {START}, and later a line {END}.")
    return f"{before}{START}\n\n{text}\n\n{END}{after}"
