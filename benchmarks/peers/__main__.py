"""Measure DiscreteHMC beside its peers, and write the tables and the plot. It needs Linux.

Only a run of all problems and samplers rewrites the page. A partial one is printed beside the
latest stored runs of the other samplers.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.peers.agreement import all_scores, check_agreement
from benchmarks.peers.figure import draw
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.report import details, report, rewritten
from benchmarks.peers.results import Results, load, save
from benchmarks.peers.running import ROOT, compile_kernels, describe_setting, run_all
from benchmarks.peers.samplers import OURS, REFERENCE, SAMPLERS, installed


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    add("--seeds", type=int, default=3, help="how many (3)")
    add("--budget", type=float, default=15, help="CPU seconds that a peer gets at least (15)")
    add("--jobs", type=int, default=1, help="runs at a time (1)")
    add("--page", type=Path, default=ROOT / "docs/performance.md", help="figures/ is beside it")
    add("--store", type=Path, default=ROOT / "build/peers", help="the folder of the summaries")
    add("--cache", type=Path, help="keep the compile caches here, instead of starting cold")
    add("--redraw", action="store_true", help="run nothing, and publish the last full run")
    options = parser.parse_args()
    if min(options.seeds, options.budget, options.jobs) <= 0:
        parser.error("--seeds, --budget and --jobs must be positive")
    if options.redraw and not (options.store / "full.json").exists():
        parser.error(f"there is no full run in {options.store}")
    return options


def _measure(options: argparse.Namespace) -> tuple[Results, bool]:
    """The results, and whether every run succeeded."""
    versions = installed(name for name in SAMPLERS if name in options.samplers)
    setting, is_sound = describe_setting(versions, options.jobs), True
    with tempfile.TemporaryDirectory() as fresh:
        caches = (options.cache or Path(fresh)).resolve()
        kernel_seconds = compile_kernels([OURS], caches) if OURS in versions else None
        results = Results([], options.budget, kernel_seconds, setting)
        plan = options.problems, list(versions), options.seeds, options.budget, options.jobs
        for run in run_all(*plan, caches):
            if run is None:
                is_sound = False
            else:
                results.runs.append(run)
                _beside_stored(results, options.store)  # now, so that an interruption loses little
    return results, is_sound


def _beside_stored(results: Results, store: Path) -> Results:
    """Stores the runs, and returns them with the other samplers' latest on the same problems."""
    path = store / "latest.json"
    merged = results.over(load(path)) if path.exists() else results
    save(merged, path)
    problems = results.problems()
    return merged._replace(runs=[run for p in problems for run in merged.runs if run.problem == p])


def _show(results: Results, page: Path | None) -> bool:
    """Whether DiscreteHMC agrees with the reference."""
    if unjudged := [x for x in results.problems() if REFERENCE not in results.of(x)]:
        sys.exit(f"The runs are stored. To judge {unjudged}, run the sampler {REFERENCE} too.")
    agreement = check_agreement(results)
    scores = all_scores(results, agreement)
    text = report(results, scores, agreement)
    print(details(results, scores), text, sep="\n\n")
    if page:
        page.write_text(rewritten(page.read_text("utf-8"), text), "utf-8")
        draw(scores, page.parent / "figures" / "peers.png")
    else:
        print("\nThis run is partial: stored runs fill it out, and the page is left as it was.")
    return all(gap.sampler != OURS for gap in agreement.failures)


def main() -> bool:
    options = _options()
    if options.redraw:
        return _show(load(options.store / "full.json"), options.page)
    is_full = {*options.problems, *options.samplers} == {*PROBLEMS, *SAMPLERS}
    if is_full:
        rewritten(options.page.read_text("utf-8"), "")  # fail now if the markers are missing
    results, is_sound = _measure(options)
    if not (is_full and is_sound):
        return _show(_beside_stored(results, options.store), None) and is_sound
    save(results, options.store / "full.json")
    return _show(results, options.page)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
