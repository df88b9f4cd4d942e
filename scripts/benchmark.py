#!/usr/bin/env python3
"""Measures the device steps and resets that each method needs on the models of the ProbBBC paper.

A method gets budgets of 1,000, 2,000, 5,000, 10,000 steps and so on, up to the paper's own. It is said
to need the first budget at which its strategies reach 97.5% of the optimum, on average over the seeds.
Each strategy is scored exactly, by `probbbc check --strategy`. Prints a Markdown table.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import geometric_mean, mean

GOOD_SHARE = 0.975
METHODS = ["merging", "lstar", "lstar-unguided", "blackreach", "random"]


@dataclass(frozen=True)
class PaperModel:
    """One of the paper's models.

    `means` maps each bound n of F[0,n) to the paper's mean probabilities for ProbBBC and ProbBlackReach.
    """

    name: str
    artefact_name: str
    goal: str
    budget: int
    means: dict[int, tuple[float, float]] = field(hash=False)


PUBLISHED = [
    PaperModel("slot", "slot_machine_r5", "Pr10", 15_000_000,
              {5: (0.0821, 0.0823), 8: (0.328, 0.321), 11: (0.459, 0.440), 14: (0.492, 0.482),
               17: (0.507, 0.480)}),
    PaperModel("slot-limited", "slot_machine_reduce_v2", "Pr10", 7_000_000,
              {5: (0.0814, 0.0825), 8: (0.331, 0.322), 11: (0.461, 0.438), 14: (0.495, 0.427),
               17: (0.509, 0.448)}),
    PaperModel("mqtt", "mqtt", "c1_crash", 3_000_000,
              {5: (0.343, 0.344), 8: (0.522, 0.520), 11: (0.645, 0.650), 14: (0.745, 0.747),
               17: (0.808, 0.815)}),
    PaperModel("tcp", "tcp", "crash", 1_200_000,
              {5: (0.190, 0.190), 8: (0.410, 0.410), 11: (0.569, 0.569), 14: (0.688, 0.684),
               17: (0.768, 0.771)}),
    PaperModel("grid-small", "first_grid", "goal", 4_000_000, {10: (0.617, 0.569)}),
    PaperModel("grid-large", "second_grid", "goal", 1_500_000, {13: (0.672, 0.0683)}),
    PaperModel("shared-coin", "shared_coin", "finished", 4_000_000, {14: (0.125, 0.109), 20: (0.251, 0.218)}),
]  # fmt: skip


@dataclass(frozen=True)
class Case:
    published: PaperModel
    bound: int
    model: Path

    @property
    def name(self) -> str:
        return f"{self.published.name}-{self.bound}"

    @property
    def question(self) -> str:
        return f'Pmax=? [ F[0,{self.bound}) "{self.published.goal}" ]'


@dataclass(frozen=True)
class Effort:
    """What a run cost, and the `share` of the optimal probability that its strategy reached."""

    share: float
    steps: float
    resets: float


def run_for_json(probbbc: str, *arguments: str | Path) -> dict[str, float]:
    done = subprocess.run([probbbc, *arguments, "--json"], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"probbbc {arguments[0]} ended with code {done.returncode}: {done.stderr[-500:]}")
    fields: dict[str, float] = json.loads(done.stdout)
    return fields


@cache
def optimum(probbbc: str, case: Case) -> float:
    return run_for_json(probbbc, "check", case.model, case.question)["probability"]


def measure(probbbc: str, case: Case, method: str, budget: int, seed: int) -> Effort:
    with tempfile.TemporaryDirectory() as scratch:
        spec, out = Path(scratch, "spec.toml"), Path(scratch, "run")
        # The precision is coarse, so that the steps go to finding the strategy and not to measuring it.
        spec.write_text(
            f"property = '{case.question}'\n"
            f'[target]\nkind = "model"\npath = {json.dumps(str(case.model.resolve()))}\n'
            f'[search]\nmethod = "{method}"\nseed = {seed}\nmax_steps = {budget}\nstop_early = false\n'
            "[statistics]\nprecision = 0.1\n"
        )
        result = run_for_json(probbbc, "run", spec, "--out", out)
        scored = run_for_json(
            probbbc, "check", case.model, case.question, "--strategy", out / "strategy.json"
        )
    return Effort(scored["probability"] / optimum(probbbc, case), result["steps"], result["resets"])


def least_effort(probbbc: str, case: Case, method: str, seeds: range, most_steps: int) -> Effort:
    """The mean effort at the first budget whose strategies are good enough, or else at the largest."""
    round_numbers = [digit * 10**power for power in range(3, 8) for digit in (1, 2, 5)]
    last = min(most_steps, case.published.budget)
    budgets = [number for number in round_numbers if number < last] + [last]
    runs: list[Effort] = []
    # Random testing has the same strategy at every budget.
    for budget in budgets[:1] if method == "random" else budgets:
        runs = []
        for seed in seeds:
            runs.append(measure(probbbc, case, method, budget, seed))
            # Try the next budget once even optimal strategies on the other seeds could not save the mean.
            if sum(1 - run.share for run in runs) > (1 - GOOD_SHARE) * len(seeds):
                break
        else:
            break
    return Effort(*(mean(getattr(run, name) for run in runs) for name in ("share", "steps", "resets")))


def find_cases(folder: Path, pattern: str) -> list[Case]:
    cases = []
    for published in PUBLISHED:
        names = (published.name, published.artefact_name)
        files = [file for name in names for file in sorted(folder.rglob(f"{name}.dot"))]
        if not files:
            sys.exit(f"{folder} holds neither {names[0]}.dot nor {names[1]}.dot; see docs/benchmarks.md")
        cases += [Case(published, bound, files[0]) for bound in published.means]
    return [case for case in cases if re.search(pattern, case.name)]


def abbreviated(count: float) -> str:
    unit, suffix = (1e6, "M") if count >= 995_000 else (1e3, "k") if count >= 995 else (1, "")
    return f"{float(f'{count / unit:.2g}'):g}{suffix}"


def table_cell(effort: Effort) -> str:
    if effort.share < GOOD_SHARE:
        return f"({effort.share:.0%})"
    return f"{abbreviated(effort.steps)} / {abbreviated(effort.resets)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, help="a folder with the published models, at any depth")
    parser.add_argument("--probbbc", default="probbbc", help="the binary")
    parser.add_argument("--cases", default="", help="a regular expression on names such as tcp-11")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--seeds", type=int, default=3, help="runs for each case and budget")
    parser.add_argument("--most-steps", type=int, default=15_000_000, help="the largest budget to try")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    options = parser.parse_args()
    cases, seeds = find_cases(options.models, options.cases), range(1, options.seeds + 1)

    headings = ["case", "optimum", "paper: steps", "paper: ProbBBC", "paper: ProbBlackReach"]
    headings += [f"`{method}`" for method in options.methods]
    print("|", " | ".join(headings), "|\n|", " | ".join(["---"] + ["---:"] * (len(headings) - 1)), "|")
    with ThreadPoolExecutor(options.jobs) as pool:
        jobs = [
            [
                pool.submit(least_effort, options.probbbc, case, method, seeds, options.most_steps)
                for method in options.methods
            ]
            for case in cases
        ]
        for case, row in zip(cases, jobs, strict=True):
            figures = [f"{optimum(options.probbbc, case):.4f}", abbreviated(case.published.budget)]
            figures += [f"{value:#.3g}" for value in case.published.means[case.bound]]
            print(
                "|",
                " | ".join([case.name, *figures, *(table_cell(job.result()) for job in row)]),
                "|",
                flush=True,
            )

    print(f"\nSteps as a multiple of those of `{options.methods[0]}`, geometric mean where both reach it:\n")
    paper = [Effort(1, case.published.budget, 0) for case in cases]
    columns = {method: [row[index].result() for row in jobs] for index, method in enumerate(options.methods)}
    first = columns.pop(options.methods[0])
    for name, column in {"the paper's budget": paper, **columns}.items():
        pairs = zip(column, first, strict=True)
        ratios = [
            other.steps / own.steps for other, own in pairs if min(other.share, own.share) >= GOOD_SHARE
        ]
        if ratios:
            print(f"- {name}: {geometric_mean(ratios):.1f}, over {len(ratios)} cases")


if __name__ == "__main__":
    main()
