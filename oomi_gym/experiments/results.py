"""What a comparison found."""

import math
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from oomi_gym.experiments import tables
from oomi_gym.experiments.estimates import Estimate, estimate
from oomi_gym.experiments.folder import METRICS, SCORES, Folder, Key, planned_runs
from oomi_gym.experiments.optimum import steps_to_solve


class Results:
    """The runs of an experiment, from ``compare`` or ``Results.load``. Printing gives the table.

    Attributes:
        settings: The problems, agents, steps, seeds and episodes, as they are stored.
        failures: The error of each failed run, by (problem, agent, seed).
        missing: The (problem, agent, seed) of runs that have neither finished nor failed.
    """

    def __init__(self, manifest: dict[str, Any], outcomes: dict[Key, dict[str, Any] | str]):
        self.settings: dict[str, Any] = manifest["settings"]
        self.failures: dict[Key, str] = {}
        self.missing: list[Key] = []
        self._version = manifest["version"]
        self._agents = {agent["name"]: agent for agent in self.settings["agents"]}
        self._problems = {
            known["name"]: asked | known
            for asked, known in zip(self.settings["problems"], manifest["problems"], strict=True)
        }
        self._versions = {name: {version} for name, version in manifest["versions"].items()}
        runs = defaultdict(list)
        for key in planned_runs(manifest):
            outcome = outcomes.get(key)
            if outcome is None:
                self.missing.append(key)
            elif isinstance(outcome, str):
                self.failures[key] = outcome
            else:
                solved = steps_to_solve(outcome["curve"], self._problems[key[0]])
                runs[key[:2]].append(outcome | {"steps_to_solve": solved})
                for name, version in outcome["versions"].items():
                    self._versions.setdefault(name, set()).add(version)
        self._runs: dict[tuple[str, str], list[dict[str, Any]]] = dict(runs)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Results":
        """Read an experiment's folder, finished or not.

        Args:
            folder: The ``out`` of a comparison, from this release or an earlier one.

        Returns:
            The runs that it holds.

        Raises:
            ValueError: If it is no experiment's folder, or one of its files is damaged.
        """
        stored = Folder(folder)
        manifest = stored.manifest()
        return cls(manifest, stored.outcomes(manifest))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One row for each finished run, with its final evaluation, as in results.csv."""
        return [self._row(run, run["curve"][-1]) for runs in self._runs.values() for run in runs]

    @property
    def curves(self) -> list[dict[str, Any]]:
        """Rows like those, for every evaluation during training."""
        runs = [run for runs in self._runs.values() for run in runs]
        return [self._row(run, point) for run in runs for point in run["curve"]]

    def summary(self) -> dict[tuple[str, str], dict[str, Estimate]]:
        """Summarise the final evaluations across seeds.

        Returns:
            By (problem, agent) and then by column of ``rows``, ``(iqm, low, high)``: the
            interquartile mean and its 95% interval. A success rate that is unknown is NaN.
        """
        found = {}
        for pair, runs in self._runs.items():
            rows = [self._row(run, run["curve"][-1]) for run in runs]
            sampled = [f"sampled_{score}" for score in SCORES if "sampled" in runs[0]["curve"][-1]]
            found[pair] = {
                metric: estimate([row.get(metric) for row in rows])
                for metric in [*METRICS, *sampled]
            }
        return found

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write results.csv, curves.csv and report.html, and the plots that have several points.

        Args:
            folder: Where to write them. It is made if need be.
        """
        from oomi_gym.experiments.report import write

        Path(folder).mkdir(parents=True, exist_ok=True)
        write(self, Path(folder))

    def __str__(self) -> str:
        return tables.as_text(self)

    def _given(self, problem: str, agent: str) -> list[str]:
        """Version 1 recorded only the table and the subgoals."""
        declared = [name for name in ("table", "subgoals") if self._agents[agent][name]]
        return list(self._problems[problem].get("given", {}).get(agent, declared))

    def _row(self, run: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
        problem, agent = self._problems[run["problem"]], self._agents[run["agent"]]
        row = {
            "problem": run["problem"],
            "agent": run["agent"],
            "seed": run["seed"],
            "had_table": agent["table"],
            "had_subgoals": agent["subgoals"],
            "states": problem["states"],
            "gamma": problem["gamma"],
            "v_star": problem["v_star"],
            **{metric: point[metric] for metric in METRICS},
            "episodes": point["episodes"],
            "evaluation_seed": run["evaluation_seed"],
        }
        if self._version == 1:
            return row
        steps = run["steps_to_solve"]
        return row | {
            "given": ", ".join(self._given(run["problem"], run["agent"])),
            "solved": None if steps is None else steps < math.inf,
            "steps_to_solve": None if steps == math.inf else steps,
            **{f"sampled_{score}": point.get("sampled", {}).get(score) for score in SCORES},
        }
