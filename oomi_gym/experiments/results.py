"""What a comparison found."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from oomi_gym.experiments.estimates import Estimate, estimate
from oomi_gym.experiments.folder import METRICS, Folder, Key, planned_runs
from oomi_gym.experiments.tables import as_text


class Results:
    """The runs of an experiment. ``print(results)`` gives the table.

    Attributes:
        settings: The problems, agents, steps, seeds and episodes, as they are stored.
        failures: The error of each failed run, by (problem, agent, seed).
        missing: The (problem, agent, seed) of runs that have neither finished nor failed.
    """

    def __init__(self, manifest: dict[str, Any], outcomes: dict[Key, dict[str, Any] | str]):
        self.settings: dict[str, Any] = manifest["settings"]
        self.failures: dict[Key, str] = {}
        self.missing: list[Key] = []
        self._runs: list[dict[str, Any]] = []
        self._agents = {agent["name"]: agent for agent in self.settings["agents"]}
        self._problems = {
            known["name"]: asked | known
            for asked, known in zip(self.settings["problems"], manifest["problems"], strict=True)
        }
        self._versions = {name: {version} for name, version in manifest["versions"].items()}
        for key in planned_runs(manifest):
            outcome = outcomes.get(key)
            if outcome is None:
                self.missing.append(key)
            elif isinstance(outcome, str):
                self.failures[key] = outcome
            else:
                self._runs.append(outcome)
                for name, version in outcome["versions"].items():
                    self._versions.setdefault(name, set()).add(version)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Results":
        """Read an experiment's folder, finished or not."""
        stored = Folder(folder)
        manifest = stored.manifest()
        return cls(manifest, stored.outcomes(manifest))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One row for each finished run, with its final evaluation."""
        return [self._row(run, run["curve"][-1]) for run in self._runs]

    @property
    def curves(self) -> list[dict[str, Any]]:
        """Rows like those, for every evaluation during training."""
        return [self._row(run, point) for run in self._runs for point in run["curve"]]

    def summary(self) -> dict[tuple[str, str], dict[str, Estimate]]:
        """By (problem, agent) and then by metric: ``(iqm, low, high)`` across seeds."""
        return {
            pair: {metric: estimate([curve[-1][metric] for curve in curves]) for metric in METRICS}
            for pair, curves in self._curves_by_pair().items()
        }

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write results.csv, curves.csv, curves.png and report.html into a folder."""
        from oomi_gym.experiments.report import write

        Path(folder).mkdir(parents=True, exist_ok=True)
        write(self, Path(folder))

    def __str__(self) -> str:
        return as_text(self)

    def _curves_by_pair(self) -> dict[tuple[str, str], list[list[dict[str, Any]]]]:
        curves = defaultdict(list)
        for run in self._runs:
            curves[run["problem"], run["agent"]].append(run["curve"])
        return dict(curves)

    def _row(self, run: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
        problem, agent = self._problems[run["problem"]], self._agents[run["agent"]]
        return {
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
