"""The dot plot of the times to the answer."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.peers.samplers import OURS, SAMPLERS
from benchmarks.peers.scores import Scores

# Marker, colour, and a shift within the row so that equal rates hide nothing.
_STYLES = {
    OURS: ("o", "#D55E00", 0.0),
    "pymc": ("s", "#0072B2", 0.13),
    "jags": ("^", "#009E73", -0.13),
    "bms": ("v", "#E69F00", -0.13),
    "nimble": ("P", "#999933", 0.13),
    "nutpie": ("D", "#CC79A7", 0.13),
    "numpyro": ("X", "#56B4E9", -0.13),
    "gibbs": ("p", "#444444", -0.13),
}
_TITLES = {
    "lkj_mixture": "LKJ mixture",
    "hidden_markov": "hidden Markov",
    "n_mixture": "N-mixture",
    "multispecies_occupancy": "multi-species occupancy",
    "lda": "LDA",
    "poisson_selection": "Poisson selection",
    "ising": "Ising",
    "g_prior_selection": "g-prior selection",
}


def _look(name: str, is_open: bool = False) -> dict[str, Any]:
    marker, colour, _ = _STYLES[name]
    face, size = "white" if is_open else colour, 10 if name == OURS else 7
    return {"marker": marker, "color": colour, "mfc": face, "ms": size, "mew": 1.3, "ls": ""}


def _legend(figure: Figure, scores: Scores) -> None:
    names = [name for name in SAMPLERS if any(name in row for row in scores.values())]
    handles = [Line2D([], [], label=SAMPLERS[name].title, **_look(name)) for name in names]
    label = "open: no answer by then"
    handles.append(Line2D([], [], label=label, marker="o", color="grey", mfc="white", ls=""))
    spacing = {"handletextpad": 0.2, "columnspacing": 1.2}
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False, **spacing)


def _panel(axes: Any, scores: Scores, with_setup: bool) -> None:
    for height, row in enumerate(scores.values()):
        if height % 2 == 0:
            axes.axhspan(height - 0.5, height + 0.5, color="#f4f4f4", lw=0, zorder=0)
        for name, score in row.items():
            is_open = math.isinf(seconds := score.seconds(with_setup))
            seconds = score.spent + score.setup * with_setup if is_open else seconds
            axes.plot(seconds, height + _STYLES[name][2], **_look(name, is_open))
    axes.set(xscale="log", ylim=(len(scores) - 0.5, -0.5))
    axes.set_title("with the model's compilation" if with_setup else "sampling alone", size=10)
    axes.set_yticks(range(len(scores)), [_TITLES.get(p, p.replace("_", " ")) for p in scores])
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.tick_params(which="both", length=0)
    axes.grid(axis="x", color="#dddddd")
    axes.spines[:].set_visible(False)


def draw(scores: Scores, path: Path) -> None:
    figure = Figure(figsize=(9.5, 1.5 + 0.34 * len(scores)), layout="constrained")
    for axes, with_setup in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        _panel(axes, scores, with_setup)
    figure.supxlabel("CPU seconds to the answer (further left is sooner)", size=10)
    _legend(figure, scores)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)
