"""A run's folder: claiming it without harming an earlier result, and what is stored there besides the samples."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..._version import __version__
from ...scenario.document.scenario import Scenario, storable
from ...scenario.errors import ScenarioError
from . import checkpoint, generated_files, stored_scenario
from .atomic import check_format, discard_drafts, drafted, make_folder, sync
from .locks import FolderLock
from .recording import RECORDING

FORMAT = 1
SUMMARY = "summary.json"
SAMPLES = "samples.h5"
SCENARIO = "scenario.toml"
MANIFEST = "run.json"  # marks the folder of a run, and says which scenario the run began with
LOG = "log.jsonl"
_BLIND = "blind.txt"  # in the folder of the checkpoints
STUDY = "study.json"  # marks the folder of a comparison or a sweep
# In a folder that no run has marked as its own, these may be the user's, so not even --force removes them.
_PERHAPS_THE_USERS = (SCENARIO, MANIFEST, "inputs", "checkpoint")
_RESULTS = (SUMMARY, SAMPLES, LOG, RECORDING)
# The settings that may differ when a run is resumed.
RESUMABLE = ("run.accuracy", "run.horizon", "run.tolerance", "run.max_steps", "run.reference", "placement")
# The manifest has the versions of these packages.
_PACKAGES = ("numpy", "numba", "llvmlite", "scipy", "pyzmq", "msgpack")
_FINGERPRINT_DIGITS = 32


def write_atomically(path: Path, text: str) -> None:
    with drafted(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file. Raise a `ScenarioError` if the file cannot be read, or holds something else."""
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ScenarioError(f"It cannot be read ({cause}). Name a folder that saddlenet wrote.", file=path) from None
    if not isinstance(value, dict):
        raise ScenarioError("It is not what saddlenet writes. Name a folder that saddlenet wrote.", file=path)
    return value


def fingerprint(scenario: Scenario, ignoring: tuple[str, ...] = RESUMABLE) -> str:
    """Return a hash of a scenario, apart from the settings in `ignoring`.

    It is equal for scenarios that say the same and name files with the same contents, wherever those files are.
    """
    document, files = scenario.set(dict.fromkeys((*ignoring, "version"))).bundle()
    document = {name: table for name, table in document.items() if table}
    digest = hashlib.sha256(json.dumps(storable(document), sort_keys=True).encode())
    for name in sorted(files):
        digest.update(hashlib.sha256(files[name]).digest())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


def holds_result(path: Path) -> bool:
    """Whether a run or a study has marked this folder as its own."""
    return (path / MANIFEST).exists() or (path / STUDY).exists()


def _value_at(document: Any, key: str) -> Any:
    """Return the value of a dotted key, such as "run.horizon", in nested tables, or None if it is not there."""
    value = document
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def _resumable_settings(scenario: Scenario) -> dict[str, Any]:
    return {name: _value_at(scenario.document, name) for name in RESUMABLE}


def _versions() -> dict[str, str]:
    from importlib.metadata import version

    packages = {name: version(name) for name in _PACKAGES}
    return {"saddlenet": __version__, "python": platform.python_version()} | packages


class RunFolder:
    """The folder of one run. Making this object neither reads nor writes anything."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoint"
        self.records = self.checkpoints / checkpoint.RECORDS
        self._lock = FolderLock(self.path)
        # Once `create` has copied the scenario's files here, this is the scenario that names the copies.
        self._copy: Scenario | None = None

    def manifest(self) -> dict[str, Any]:
        """Return the contents of `run.json`. Raise if this is not a run's folder, or if its format is too new."""
        manifest = read_json(self.path / MANIFEST)
        if not isinstance(manifest.get("format"), int) or "fingerprint" not in manifest:
            raise ScenarioError("This is not a run's folder. Name one that `saddlenet run` wrote.", file=self.path)
        check_format(manifest["format"], FORMAT, self.path)
        return manifest

    def _refuse_study(self) -> None:
        if (self.path / STUDY).exists():
            raise ScenarioError("It holds a comparison or a sweep. Name another folder.", file=self.path, key="out")

    def occupied(self, force: bool) -> bool:
        """Whether there is an earlier result here, which `create` would replace. Raise if it may not be replaced."""
        if self.path.exists() and not self.path.is_dir():
            raise ScenarioError("This is a file. Name a folder.", file=self.path, key="out")
        self._refuse_study()
        present = [name for name in (*_RESULTS, *_PERHAPS_THE_USERS) if os.path.lexists(self.path / name)]
        if perhaps_the_users := [name for name in present if name in _PERHAPS_THE_USERS]:
            try:
                self.manifest()
            except ScenarioError:
                problem = f"It holds a {perhaps_the_users[0]} that no run wrote. Name another folder."
                raise ScenarioError(problem, file=self.path, key="out") from None
        if present and not force:
            if MANIFEST in present:
                problem = "It holds an earlier result. Name another folder, or add --force (force=True) to replace it."
            else:
                problem = f"Its {present[0]} may be your own. Name another folder, or add --force to replace it."
            raise ScenarioError(problem, file=self.path, key="out")
        return bool(present)

    def hold(self) -> None:
        """Keep other runs and studies out until `release`, or until this process ends."""
        if self._lock.taken or not self._lock.take():
            return
        # The lock shows that no other run is writing here, so any temporary files were left by one that was killed.
        with contextlib.suppress(OSError):
            checkpoint.tidy(self.checkpoints)
            for name in (SUMMARY, SAMPLES, SCENARIO, MANIFEST, RECORDING):
                discard_drafts(self.path / name)

    def release(self) -> None:
        self._lock.release()

    def _copy_inputs(self, scenario: Scenario) -> set[str]:
        """Copy the files that a scenario names into the folder. Return the earlier scenario's that it does not need.

        Those may be removed only afterwards, since the scenario may be this folder's own.
        """
        document, files = scenario.bundle()
        earlier: set[str] = set()
        # If the earlier run's files cannot be told from the user's, they stay.
        with contextlib.suppress(ScenarioError, KeyError):
            earlier = set((self._copy or self.scenario()).bundle()[1])
        for name, content in files.items():
            make_folder((self.path / name).parent)
            with drafted(self.path / name) as draft:
                draft.write_bytes(content)
        self._copy = Scenario.unbundle(document, {}, self.path)
        self._copy.name = scenario.name
        return earlier - files.keys()

    def _remove(self, names: Iterable[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)

    def extend(self, scenario: Scenario, run: str) -> None:
        """Store the scenario of a run that a program drives, now that it has more of what the program has set."""
        manifest = self.manifest()
        unused = self._copy_inputs(scenario)
        # The manifest is written first. Until the scenario has followed, the earlier scenario is still the right one.
        self._write_scenario_and_manifest(scenario, run, {}, earlier_fingerprint=manifest["fingerprint"])
        self._remove(unused)

    def create(self, scenario: Scenario, run: str) -> None:
        """Begin the run with the id `run` here. The caller must have asked `occupied` whether what is here may go."""
        try:
            make_folder(self.path)
            self.hold()
            self._refuse_study()  # A study may have begun and ended here while the workers started.
            self._remove(self._copy_inputs(scenario))
            checkpoint.discard(self.checkpoints)
            checkpoint.discard_samples(self.records)
            self._remove(_RESULTS)
            (self.checkpoints / _BLIND).unlink(missing_ok=True)
            generated_files.discard(self.path)
            self._write_scenario_and_manifest(scenario, run, {})
            make_folder(self.checkpoints)
            # The old checkpoints must not come back after a crash, and the folder may be only just made.
            sync(self.checkpoints)
            sync(self.path.absolute().parent)
        except OSError as error:
            raise ScenarioError(
                f"It cannot be written: {error.strerror}. Name another folder.", file=self.path, key="out"
            ) from None

    def mark_as_blind(self) -> None:
        """Note that the run is blind, so that `resume` does not start it again as an ordinary run."""
        write_atomically(self.checkpoints / _BLIND, "A blind run has no checkpoints.\n")

    @property
    def is_blind(self) -> bool:
        return (self.checkpoints / _BLIND).exists()

    def scenario_is_edited(self) -> bool:
        """Whether the user has edited the folder's `scenario.toml`."""
        try:
            return stored_scenario.edited(self.path / SCENARIO, self.manifest().get("versions", {}))
        except ScenarioError:
            return False  # The manifest has gone during the run, and must be written again.

    def _scenario_hash(self) -> str:
        return hashlib.sha256((self.path / SCENARIO).read_bytes()).hexdigest()

    def describe(self, scenario: Scenario, run: str, chosen: Mapping[str, Any]) -> None:
        """Store the scenario with its defaults, and the values that the run chose for itself, written out.

        A `scenario.toml` that the user has edited stays. The manifest then holds the settings that `resume` may have
        changed, with a hash of the edited file. Those settings apply until the file is edited again.
        """
        if self.scenario_is_edited():
            changes = {"over": self._scenario_hash(), "set": _resumable_settings(scenario)}
            write_json(self.path / MANIFEST, self.manifest() | {"resumed": changes})
        else:
            self._write_scenario_and_manifest(scenario, run, chosen)

    def _write_scenario_and_manifest(
        self, scenario: Scenario, run: str, chosen: Mapping[str, Any], earlier_fingerprint: str | None = None
    ) -> None:
        scenario = self._copy or scenario  # The user's files may have changed since the run began.
        tables = scenario.tables
        given = tables.run.given()
        defaults = {f"run.{key}": value for key, value in tables.run.model_dump().items() if key not in given}
        added = {key: value for key, value in (defaults | dict(chosen)).items() if value is not None}
        document = {"version": tables.version} | storable(scenario.set(added).bundle()[0])
        versions = _versions()
        manifest = {"format": FORMAT, "run": run, "name": scenario.name, "versions": versions, "added": added}
        if earlier_fingerprint:
            manifest["earlier_fingerprint"] = earlier_fingerprint
        write_json(self.path / MANIFEST, manifest | {"fingerprint": fingerprint(scenario)})
        write_atomically(self.path / SCENARIO, stored_scenario.text(document, versions))

    def _scenario_as_given(self, manifest: Mapping[str, Any]) -> Scenario:
        """Return the stored scenario without the values that the run added, and with what `resume` has changed."""
        scenario = Scenario(self.path / SCENARIO)
        still_as_added = [key for key, value in manifest["added"].items() if _value_at(scenario.document, key) == value]
        scenario = scenario.set(dict.fromkeys(still_as_added))
        changes = manifest.get("resumed")
        if changes and changes["over"] == self._scenario_hash():
            scenario = scenario.set(changes["set"])
        scenario.name = manifest["name"]
        return scenario

    def scenario(self, given: Scenario | None = None) -> Scenario:
        """Return the scenario of this run: `given`, or else the stored one as the user first gave it.

        Raise if it differs from the scenario that the run began with, other than in the `RESUMABLE` settings.
        """
        manifest = self.manifest()
        scenario = self._scenario_as_given(manifest) if given is None else given
        if fingerprint(scenario) not in (manifest["fingerprint"], manifest.get("earlier_fingerprint")):
            problem = (
                f"This is not the scenario that {self.path} began with. Only these may change: {', '.join(RESUMABLE)}."
            )
            raise ScenarioError(problem, file=scenario.file)
        return scenario
