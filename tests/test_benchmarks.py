"""The rules by which the comparison with peers is judged and reported."""

import pytest

from benchmarks.peers.agreement import check_agreement
from benchmarks.peers.report import END, START, report, rewritten
from benchmarks.peers.results import Column, Results, Run, load, save
from benchmarks.peers.running import compile_kernels
from benchmarks.peers.samplers import DEFAULTS, OURS, installed
from benchmarks.peers.scores import all_scores
from benchmarks.peers.targets import Target, measure, verdict

pytestmark = pytest.mark.slow


def runs(sampler, ess, mean=0.0, **others):
    columns = {"mu": Column(mean, 1.0, ess), **others}
    return [Run("lda", sampler, seed, seed == 1, 5000, 2.0, 1.0, 10**8, columns) for seed in (1, 2)]


def beside_ours(peer, **others):
    return Results(runs(OURS, 4000, **others) + peer, 15, None, "")


def text_of(results):
    return report(results, all_scores(results), check_agreement(results))


@pytest.mark.parametrize(
    ("ess", "cell", "outcome"),
    [(40, "| ≤ 20, **≥ 100×** |", "not shown"), (50, "| 25 (25–25), **80×** |", "missed")],
)
def test_an_ess_under_100_over_all_seeds_is_a_bound(ess, cell, outcome):
    results, target = beside_ours(runs("jags", ess)), Target("jags", "", 200)
    assert cell in text_of(results)
    assert verdict(target, measure(target, all_scores(results))) == outcome


def test_the_best_sampler_chooses_the_columns_for_all():
    stuck = Column(0.0, 0.0, 1.0)
    ours = {"include[0]": Column(0.01, 0.01, 5), "include[1]": Column(0.5, 0.25, 900), "k": stuck}
    row = all_scores(beside_ours(runs("jags", 500, **dict.fromkeys(ours, stuck)), **ours))["lda"]
    assert (row[OURS].slowest, row[OURS].ess) == ("include[1]", 1800)
    assert (row["jags"].slowest, row["jags"].ess) == ("include[1]", 2)


def test_a_shifted_posterior_disagrees():
    assert "The samplers agree." in text_of(beside_ours(runs("jags", 500, mean=0.05)))
    assert "The samplers disagree." in text_of(beside_ours(runs("jags", 500, mean=0.2)))


def test_a_short_chain_is_not_judged():
    assert check_agreement(beside_ours(runs("jags", 10, mean=3))) == ([], [("lda", "jags")])


def test_a_missing_peer_is_skipped(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert list(installed([OURS, "jags", "bms"])) == [OURS]
    assert "Skipping JAGS: it is not installed." in capsys.readouterr().out


def test_a_rerun_replaces_only_its_own_stored_runs(tmp_path):
    save(beside_ours(runs("jags", 500)), tmp_path / "runs.json")
    merged = Results(runs(OURS, 7), 15, None, "").over(load(tmp_path / "runs.json"))
    assert merged.of("lda") == {"jags": runs("jags", 500), OURS: runs(OURS, 7)}


def test_only_the_marked_part_of_the_page_is_rewritten():
    page = rewritten(f"above\n{START}\nold\n{END}\nbelow\n", "new")
    assert page == rewritten(page, "new") == f"above\n{START}\n\nnew\n\n{END}\nbelow\n"
    with pytest.raises(ValueError, match="needs a line"):
        rewritten(f"{END}\n{START}", "new")


def test_another_checkout_lends_its_library_but_not_its_benchmark(tmp_path):
    (tmp_path / "benchmarks").mkdir()
    (tmp_path / "benchmarks" / "__init__.py").write_text("raise ImportError('its benchmark')")
    (tmp_path / "pymc_discrete_hmc.py").write_text("raise ImportError('its library')")
    with pytest.raises(RuntimeError, match="ImportError: its library"):
        compile_kernels([DEFAULTS], tmp_path / "caches", tmp_path)
