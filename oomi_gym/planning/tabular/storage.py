"""Saved plans: a zip of a JSON header and NumPy arrays. docs/saved_plans.md gives the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from oomi_gym.core.codec import Codec
from oomi_gym.core.subgoals import Subgoal, checked_subgoals
from oomi_gym.errors import TooLargeError
from oomi_gym.io.files import atomic_write
from oomi_gym.numerics.memory import GIB, resolve_limit
from oomi_gym.planning.tabular.finish import Solved
from oomi_gym.planning.tabular.hierarchy import NO_CALL, Hierarchy
from oomi_gym.planning.tabular.result import Plan
from oomi_gym.planning.tabular.rows import NO_PATH, ROW
from oomi_gym.problems.table import TabularMDP

FORMAT = "oomi-gym plan"
VERSION = 1
HEADER = "plan.json"
_TABLE = "indptr", "successors", "probabilities", "rewards", "ends", "start"
_ROW = "reward", "outcome", "steps"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, MemoryError
_NONSENSE = KeyError, IndexError, TypeError, ValueError, OSError


def save_plan(plan: Plan, path: str | os.PathLike[str]) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "states": int(plan.mdp.n_states),
        "actions": int(plan.mdp.n_actions),
        "gamma": float(plan.mdp.gamma),
        "subgoals": list(plan.subgoals),
        "solved": list(plan.solved),
        "sweeps": int(plan.sweeps),
        "backups": float(plan.backups),
        "seconds": plan.seconds,
    }
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header, indent=1))
        for name, array in _arrays(plan):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _arrays(plan: Plan) -> Iterator[tuple[str, NDArray[Any]]]:
    for name in _TABLE:
        yield f"table/{name}", getattr(plan.mdp, name)
    for name, array in plan.mdp.codec.to_arrays().items():
        yield f"codec/{name}", array
    for column, goal in enumerate(plan.subgoals.values()):
        for part in fields(Subgoal):
            if getattr(goal, part.name) is not None:
                yield f"subgoal/{column}/{part.name}", getattr(goal, part.name)
    for name in _ROW:
        yield f"rows/{name}", np.ascontiguousarray(plan.rows[name])
    for column, solved in plan.solved.items():
        yield f"solved/{column}/reward", solved.reward
        yield f"solved/{column}/duration", solved.duration
        yield f"solved/{column}/indptr", solved.outcomes.indptr.astype(np.int64)
        yield f"solved/{column}/outcomes", solved.outcomes.indices.astype(np.int32)
        yield f"solved/{column}/chances", solved.outcomes.data
    yield "allowed", plan.hierarchy.allowed
    yield "calls", plan.hierarchy.calls


def load_plan(path: str | os.PathLike[str], memory_limit: float | None = None) -> Plan:
    """Read a plan, or raise a ``ValueError`` that says what is wrong with the file."""
    limit, name = resolve_limit(memory_limit), os.fspath(path)
    with open(path, "rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            archive = zipfile.ZipFile(file)
        except (*_DAMAGE, *_NONSENSE):
            fault = "is cut short or damaged" if is_zip else "is not a saved oomi-gym plan"
            raise ValueError(f"{name} {fault}") from None
        size = sum(member.file_size for member in archive.infolist())
        if size > limit * GIB:
            raise TooLargeError(
                f"{name} holds {size / GIB:.3g} GiB, past the memory limit of {limit:.3g} GiB; "
                "raise memory_limit (--memory-limit)"
            )
        header = _header(archive, name)
        try:
            return _Reader(archive, header).plan()
        except (*_DAMAGE, *_NONSENSE) as error:
            raise ValueError(f"{name} is damaged: {error}") from None


def _header(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    try:
        header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else None
    except (*_DAMAGE, *_NONSENSE) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved oomi-gym plan")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {VERSION} that this "
            "release reads; upgrade oomi-gym"
        )
    return header


class _Reader:
    """Checks every shape and index, since the kernels do not."""

    def __init__(self, archive: zipfile.ZipFile, header: dict[str, Any]) -> None:
        self.archive, self.header = archive, header
        self.n, self.n_actions = int(header["states"]), int(header["actions"])
        self.width = len(header["subgoals"]) + 1

    def plan(self) -> Plan:
        n, header, shape = self.n, self.header, (self.n, self.width)
        names = header["subgoals"]
        given = {name: Subgoal(**self.folder(f"subgoal/{i}/")) for i, name in enumerate(names)}
        _require(len(given) == len(names), "the subgoals' names")
        rows = np.empty(shape, dtype=ROW)
        rows["reward"] = self.array("rows/reward", np.float64, shape)
        rows["outcome"] = self.array("rows/outcome", np.int32, shape, -n, n - 1)
        rows["steps"] = self.array("rows/steps", np.int32, shape, 0, NO_PATH)
        allowed = self.array("allowed", np.uint8, (*shape, -(-self.n_actions // 8)))
        is_spare = allowed[..., -1] >> ((self.n_actions - 1) % 8) > 1
        _require(allowed[:, -1].any(axis=1).all() and not is_spare.any(), "allowed")
        calls = self.array("calls", np.int16, shape, NO_CALL, self.width - 2)
        return Plan(
            self.table(),
            checked_subgoals(given, n, self.n_actions),
            rows,
            {column: self.solved(column) for column in header["solved"]},
            Hierarchy(allowed, calls),
            int(header["sweeps"]),
            float(header["backups"]),
            float(header["seconds"]),
        )

    def table(self) -> TabularMDP:
        n, gamma = self.n, float(self.header["gamma"])
        indptr = self.array("table/indptr", np.int64, (n * self.n_actions + 1,))
        _require(indptr[0] == 0 and (np.diff(indptr) > 0).all(), "table/indptr")
        _require(0 <= gamma <= 1, "gamma")
        size = (int(indptr[-1]),)
        return TabularMDP(
            n,
            self.n_actions,
            gamma,
            indptr,
            self.array("table/successors", np.int32, size, 0, n - 1),
            self.array("table/probabilities", np.float64, size, 0, 1 + 1e-9),
            self.array("table/rewards", np.float64, size),
            self.array("table/ends", np.bool_, size),
            self.array("table/start", np.float64, (n,), 0, 1 + 1e-9),
            None,
            Codec.from_arrays(self.folder("codec/")),
        )

    def solved(self, column: int) -> Solved:
        _require(type(column) is int and 0 <= column < self.width, "solved")
        n, folder = self.n, f"solved/{column}"
        indptr = self.array(f"{folder}/indptr", np.int64, (n + 1,))
        _require(indptr[0] == 0 and (np.diff(indptr) >= 0).all(), f"{folder}/indptr")
        size = (int(indptr[-1]),)
        outcomes = self.array(f"{folder}/outcomes", np.int32, size, 0, 2 * n - 1)
        chances = self.array(f"{folder}/chances", np.float64, size)
        return Solved(
            self.array(f"{folder}/reward", np.float64, (n,)),
            self.array(f"{folder}/duration", np.float64, (n,)),
            sp.csr_array((chances, outcomes, indptr), shape=(n, 2 * n)),
        )

    def read(self, member: str) -> NDArray[Any]:
        with self.archive.open(member) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            _require(not file.read(1), member)  # reading to the end checks the CRC
        return array

    def folder(self, prefix: str) -> dict[str, NDArray[Any]]:
        inside = [name for name in self.archive.namelist() if name.startswith(prefix)]
        return {name[len(prefix) :].removesuffix(".npy"): self.read(name) for name in inside}

    def array(self, name: str, dtype: Any, shape: tuple[int, ...], *bounds: float) -> NDArray[Any]:
        array = self.read(f"{name}.npy")
        _require(array.shape == shape and np.can_cast(array.dtype, dtype, "equiv"), name)
        if bounds and array.size:
            _require(bounds[0] <= array.min() and array.max() <= bounds[1], name)
        return np.ascontiguousarray(array, dtype)


def _require(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} does not fit the rest of the plan")
