"""JAGS, driven through its console so that its clock can be read between commands."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.peers.chain import Chains, Runner, in_turn, peak_bytes
from benchmarks.peers.problems import Problem
from benchmarks.peers.samplers.jags_models import MODELS, Spelling

TUNE, MOST_DRAWS = 1000, 25_000
_PADDING = " " * 20_000  # from a pipe, JAGS reads nothing until it has a whole block


class Console:
    def __init__(self, process: Any, folder: Path) -> None:
        self.process, self.folder = process, folder

    def run(self, *commands: str) -> str:
        """Waits for the commands to end, which the answer to a `pwd` after them shows."""
        print(*commands, "pwd", _PADDING, sep="\n", file=self.process.stdin, flush=True)
        said = ""
        while self.folder.name not in (line := self.process.stdout.readline()):
            said += line
            if not line:
                raise RuntimeError(f"JAGS has quit:\n{said}")
        if "error" in said.lower():
            raise RuntimeError(f"JAGS has failed:\n{said}")
        return said

    def seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        user, system = map(int, fields[11:13])
        return (user + system) / os.sysconf("SC_CLK_TCK")


def _in_r_syntax(values: dict[str, Any]) -> str:
    lines = []
    for name, value in values.items():
        text = f"c({','.join(map(repr, np.ravel(value, 'F').tolist()))})".replace("nan", "NA")
        if np.ndim(value) > 1:
            text = f"structure({text}, .Dim=c{np.shape(value)})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


@contextlib.contextmanager
def _compiled(spelling: Spelling, seed: int) -> Iterator[Console]:
    with tempfile.TemporaryDirectory() as name:
        folder, generator = Path(name), '".RNG.name" <- "base::Mersenne-Twister"\n'
        (folder / "model").write_text(f"model {{{spelling.code}}}\n")
        (folder / "data").write_text(_in_r_syntax(spelling.data))
        start = _in_r_syntax({".RNG.seed": seed + 1})
        (folder / "start").write_text(start + generator)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(["jags"], cwd=folder, text=True, **pipes) as process:
            console = Console(process, folder)
            try:
                if spelling.uses_glm:
                    console.run("load glm")
                console.run('model in "model"', 'data in "data"', "compile")
                console.run('parameters in "start"', "initialize")
                yield console
            finally:
                process.kill()


def _read_draws(folder: Path, count: int) -> dict[str, np.ndarray]:
    """CODA lists each element's draws in turn, with the first index running fastest."""
    table = pd.read_csv(folder / "CODAchain1.txt", sep=r"\s+", header=None, usecols=[1])
    series, shapes = table.to_numpy(float).reshape(-1, count), {}
    for line in (folder / "CODAindex.txt").read_text().splitlines():
        name, _, index = line.split()[0].rstrip("]").partition("[")
        shapes[name] = [int(length) for length in index.split(",") if length]
    draws = {}
    for name, shape in shapes.items():
        own, series = np.split(series, [np.prod(shape, dtype=int)])
        draws[name] = own.reshape(*shape[::-1], count).T
    return draws


def prepare(name: str, problem: Problem) -> Runner:
    spelling = MODELS[name](problem)

    def run_one(seed: int, tune: int, length: int) -> Chains:
        with _compiled(spelling, seed) as console:
            began = console.seconds()
            if "skipped" in console.run(f"adapt {tune}"):  # none of its samplers adapts
                console.run(f"update {tune}")
            adapted = console.seconds()
            console.run(*(f"monitor {name}" for name in spelling.monitors), f"update {length}")
            seconds, peak = console.seconds() - adapted, peak_bytes(console.process.pid)
            console.run("coda *")
            draws = _read_draws(console.folder, length)
        return Chains(spelling.quantities(draws), adapted - began, seconds, peak)

    with _compiled(spelling, 0):  # so that one compilation counts as set-up
        return in_turn(run_one)
