"""The summaries of runs, and the file that keeps them."""

import json
from pathlib import Path
from typing import NamedTuple


class Column(NamedTuple):
    mean: float
    variance: float
    ess: float


class Run(NamedTuple):
    problem: str
    sampler: str
    seed: int
    draws: int
    setup_seconds: float
    warm_up_seconds: float
    draw_seconds: float
    answer_seconds: float | None  # None if it did not converge
    peak_bytes: int
    columns: dict[str, Column]

    @property
    def seconds(self) -> float:
        return self.warm_up_seconds + self.draw_seconds


class Results(NamedTuple):
    runs: list[Run]
    budget: float
    kernel_seconds: float | None  # None if the kernels were cached already
    setting: str  # versions and hardware

    def of(self, problem: str) -> dict[str, list[Run]]:
        """Each sampler's runs."""
        runs = [run for run in self.runs if run.problem == problem]
        return {run.sampler: [r for r in runs if r.sampler == run.sampler] for run in runs}

    def problems(self) -> list[str]:
        return list(dict.fromkeys(run.problem for run in self.runs))

    def over(self, older: "Results") -> "Results":
        """These runs, and the older ones of every pair of problem and sampler that they lack."""
        renewed = {(run.problem, run.sampler) for run in self.runs}
        kept = [run for run in older.runs if (run.problem, run.sampler) not in renewed]
        return self._replace(runs=kept + self.runs)


def as_run(fields: dict) -> Run:
    columns = {name: Column(*figures) for name, figures in fields["columns"].items()}
    return Run(**{**fields, "columns": columns})


def save(results: Results, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    runs = [run._asdict() for run in results.runs]
    path.write_text(json.dumps({**results._asdict(), "runs": runs}))


def load(path: Path) -> Results:
    fields = json.loads(path.read_text())
    return Results(**{**fields, "runs": [as_run(run) for run in fields["runs"]]})
