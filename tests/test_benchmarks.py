"""The rules by which the comparison with peers is judged and reported."""

import numpy as np
import pytest

from benchmarks.peers.agreement import all_scores, check_agreement
from benchmarks.peers.chain import Chains
from benchmarks.peers.convergence import seconds_to_answer
from benchmarks.peers.report import END, START, report, rewritten
from benchmarks.peers.results import Column, Results, Run, load, save
from benchmarks.peers.running import compile_kernels
from benchmarks.peers.samplers import DEFAULTS, OURS, REFERENCE, installed

pytestmark = pytest.mark.slow


def runs(sampler, ess, mean=0.0, answer=3.0, **others):
    columns = {"mu": Column(mean, 1.0, ess), **others}
    return [
        Run("lda", sampler, seed, 4000, 10.0, 2.0, 2.0, answer, 10**8, columns) for seed in (1, 2)
    ]


def beside_ours(peer, **others):
    ours = runs(OURS, 4000, answer=2.5, **others) + runs(REFERENCE, 4000, **others)
    return Results(ours + peer, 15, None, "")


def scores_of(results):
    return all_scores(results, check_agreement(results))


def text_of(results):
    return report(results, scores_of(results), check_agreement(results))


def answer_for(draws):
    return seconds_to_answer(Chains({"mu": draws}, 5.0, 10.0, 0))


def test_the_time_is_the_warm_up_and_the_draws_that_were_needed():
    """Four independent chains need 100 draws, and an R-hat under 1.01 seldom takes 1,000."""
    assert 5.08 < answer_for(np.random.default_rng(0).normal(size=(4, 10_000))) < 6


def test_chains_that_differ_or_stand_still_give_no_answer():
    apart = np.arange(4)[:, None] + np.zeros(2000)
    assert answer_for(apart + np.random.default_rng(0).normal(size=apart.shape)) is None
    assert answer_for(apart) is None and answer_for(0 * apart) is None


def test_a_run_that_never_converged_is_reported_so_and_not_judged():
    text = text_of(beside_ours(runs("jags", 40, mean=3, answer=None)))
    assert "| 2.5 / 12 | not in 4.0 |" in text and "| ≤ 20 (100) |" in text
    assert "first on 1 of 1" in text and "converged agree" in text


def test_the_reference_chooses_the_columns_for_all():
    stuck = Column(0.0, 0.0, 1.0)
    ours = {"include[0]": Column(0.01, 0.01, 5), "include[1]": Column(0.5, 0.25, 900), "k": stuck}
    row = scores_of(beside_ours(runs("jags", 500, **dict.fromkeys(ours, stuck)), **ours))["lda"]
    assert (row[OURS].slowest, row[OURS].ess) == ("include[1]", 1800)
    assert (row["jags"].slowest, row["jags"].ess) == ("include[1]", 2)


def test_chains_that_agree_on_another_posterior_are_in_the_wrong_mode():
    assert "| 3.0 / 13 |" in text_of(beside_ours(runs("jags", 500, mean=0.05)))
    assert "| wrong mode |" in text_of(beside_ours(runs("jags", 500, mean=0.3)))


def test_a_missing_peer_is_skipped(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert list(installed([OURS, "jags", "bms"])) == [OURS]
    assert "Skipping JAGS: it is not installed." in capsys.readouterr().out


def test_a_rerun_replaces_only_its_own_stored_runs(tmp_path):
    save(beside_ours(runs("jags", 500)), tmp_path / "runs.json")
    merged = Results(runs(OURS, 7), 15, None, "").over(load(tmp_path / "runs.json"))
    assert [merged.of("lda")[x] for x in ("jags", OURS)] == [runs("jags", 500), runs(OURS, 7)]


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
