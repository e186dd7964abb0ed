"""A problem's YAML file, and the model and tables that it names. Only local files are read."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from scanfit.io.source import read_source
from scanfit.ode.problem.petab.library import ValidationError, validate_yaml_syntax
from scanfit.ode.problem.petab.tables import Row, by_id, rows_in_memory, rows_of
from scanfit.ode.problem.sbml.document import local_path, read_sbml
from scanfit.runtime.errors import InputError, Notes, listing

_MEASURED = ("observableId", "measurement", "time")
# By version, the columns that each kind of table must have.
_REQUIRED: dict[int, dict[str, Sequence[str]]] = {
    1: {
        "parameter": ("parameterId", "parameterScale", "estimate"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": (*_MEASURED, "simulationConditionId"),
        "condition": ("conditionId",),
    },
    2: {
        "parameter": ("parameterId", "estimate"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": _MEASURED,
        "condition": ("conditionId", "targetId", "targetValue"),
        "experiment": ("experimentId", "time", "conditionId"),
        "mapping": ("petabEntityId",),
    },
}


@dataclass(frozen=True, kw_only=True)
class Places:
    """Begins a message about a part of the checked problem, as those about a problem file do."""

    problem: str
    model: str
    rows: Mapping[tuple[str, str], str]

    def __call__(self, section: str = "", name: str = "", *_: str) -> str:
        if section in ("equations", "states") and name:
            return f"{self.model}, '{name}'"
        return self.rows.get((section, name), self.problem)


class PetabFiles:
    """`data`, unless None, stand in for the measurement tables. `paths` are all that was read.

    `aliases` gives the model's name for each that a mapping table introduces.
    """

    def __init__(self, source: str | os.PathLike[str], data: Any, notes: Notes) -> None:
        self._folder = Path(source).parent
        self.paths: list[Path] = []
        self.hashes: dict[str, str] = {}
        file = read_source(local_path(source, Path(), "The problem"))
        self._keep(Path(source), file.sha256)
        self.name = file.name
        self.text = file.text
        self.version, self._lists = self._layout(_contents(file.name, file.text), notes)
        model = local_path(self._lists["model"][0], self._folder, self.name)
        self.model = read_sbml(model, notes)
        self._keep(model, self.model.sha256)
        self.parameters = by_id(self._rows("parameter"), "parameterId")
        self.observables = by_id(self._rows("observable"), "observableId")
        self.conditions = self._rows("condition")
        self.experiments = self._rows("experiment")
        self.aliases = self._aliases()
        if data is None:
            self.measurements = self._rows("measurement")
        elif isinstance(data, str | os.PathLike):
            self.measurements = self._table(local_path(data, Path(), "The data"), "measurement")
        else:
            self.measurements = rows_in_memory(data, _REQUIRED[self.version]["measurement"])
        if not self.measurements:
            raise InputError(f"{self.name} has no measurements.")

    @property
    def places(self) -> Places:
        rows = {"parameters": self.parameters, "observables": self.observables}
        lines = {(section, name): row.where for section, own in rows.items() for name, row in own.items()}
        return Places(problem=self.name, model=self.model.name, rows=lines)

    def _aliases(self) -> dict[str, str]:
        aliases = {}
        for name, row in by_id(self._rows("mapping"), "petabEntityId").items():
            if row.text("modelEntityId") not in ("", name):  # such a row only gives something a title
                if name in self.model.values or name in self.model.rules:
                    raise InputError(f"{row.where}: '{name}' is already the name of something in the model.")
                aliases[name] = row.text("modelEntityId")
        return aliases

    def _keep(self, path: Path, sha256: str) -> None:
        self.paths.append(path)
        self.hashes[str(path) if path.name in self.hashes else path.name] = sha256

    def _rows(self, kind: str) -> list[Row]:
        paths = [local_path(name, self._folder, self.name) for name in self._lists.get(kind, ())]
        return [row for path in paths for row in self._table(path, kind)]

    def _table(self, path: Path, kind: str) -> list[Row]:
        source = read_source(path)
        self._keep(path, source.sha256)
        return rows_of(source, _REQUIRED[self.version][kind])

    def _layout(self, contents: dict[str, Any], notes: Notes) -> tuple[int, dict[str, list[Any]]]:
        """The version, and the files of each kind."""
        stated = str(contents["format_version"])
        if not re.fullmatch(r"[12](\.0)*", stated):
            raise InputError(f"{self.name} is of PEtab version {stated[:20]}, and only 1 and 2 are supported.")
        try:
            validate_yaml_syntax(contents | {"format_version": f"{stated[0]}.0.0"})
        except ValidationError as error:
            where = ", ".join([self.name, *map(str, error.absolute_path)])
            raise InputError(f"{where}: this is not PEtab version {stated[0]}: {error.message[:200]}.") from None
        self._check_extensions(contents.get("extensions") or {}, notes)
        version = int(stated[0])
        if version == 1:
            parts = contents["problems"]
            models = [name for part in parts for name in part["sbml_files"]]
            named = contents["parameter_file"]
            contents = {**(parts[0] if parts else {}), "parameter_files": [named] if isinstance(named, str) else named}
        else:
            parts = list(contents["model_files"].values())
            if other := [part["language"] for part in parts if part["language"].lower() != "sbml"]:
                raise InputError(f"{self.name}: models in {listing(other)} are not supported. Export it as SBML.")
            models = [part["location"] for part in parts]
        if len(models) != 1 or len(parts) != 1:
            count = max(len(models), len(parts)) if models else 0
            raise InputError(f"{self.name}: problems with {count} models are not supported. It must have one.")
        return version, {"model": models, **{kind: contents.get(f"{kind}_files", []) for kind in _REQUIRED[version]}}

    def _check_extensions(self, extensions: Any, notes: Notes) -> None:
        for name, entry in extensions.items() if isinstance(extensions, Mapping) else [(extensions, None)]:
            if not isinstance(entry, Mapping) or entry.get("required", True):
                raise InputError(f"{self.name} requires the PEtab extension '{name}', which is not supported.")
            notes.info(f"Did not use the optional PEtab extension '{name}'.")


def _contents(name: str, text: str) -> dict[str, Any]:
    try:
        has_aliases = any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader))
        contents = None if has_aliases else yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}.") from None
    if has_aliases:
        raise InputError(f"{name} uses a YAML alias, and those can grow without limit. Write it out.")
    if not isinstance(contents, dict) or "format_version" not in contents:
        raise InputError(f"{name} is not a PEtab problem: it has no format_version.")
    return contents
