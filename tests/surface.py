"""All that a program can rely on: signatures, attributes, flags, JSON keys and CSV columns.

To record a release, run this file with that release on the path: `python tests/surface.py tests/releases/NAME.json`.
"""

import contextlib
import csv
import dataclasses
import importlib
import inspect
import io
import json
import shlex
import sys
import tempfile
from pathlib import Path

import typer

import scanfit
from scanfit import cli

DATA = Path(__file__).parents[1] / "data"
PACKAGES = ["scanfit", *(f"scanfit.{name}" for name in ("qtl", "ode", "curve", "assay", "optimize"))]
_CROSS = "{data}/backcross.csv --chr 1,2,3"
# In order: some read what an earlier one wrote.
RUNS = {
    "qtl summary": f"qtl summary {_CROSS}",
    "qtl scan": f"qtl scan {_CROSS} --pheno y --perms 40 --seed 1",
    "qtl scan all": f"qtl scan {_CROSS} --pheno all --perms 40 --seed 1",
    "qtl scan2": f"qtl scan2 {_CROSS} --pheno y --perms 40 --seed 1",
    "qtl search": f"qtl search {_CROSS} --pheno y --loci 2 --interactions pairs --perms 40 --seed 1",
    "qtl fit": f"qtl fit {_CROSS} --pheno y --at 1@20,2@30 --interactions 1:2",
    "qtl stepwise": f"qtl stepwise {_CROSS} --pheno y --penalties 1,2,1 --max-loci 2",
    "ode simulate": "ode simulate {decay} --values k=1,u=2 --times 0:2:9 --noise 0.01 --seed 1",
    "ode fit": "ode fit {decay} --data 'ode simulate.csv' --bootstrap 20 --seed 1",
    "ode compare": "ode compare {decay} --data 'ode simulate.csv' --zero k --seed 1",
    "curve fit": "curve fit 'ode simulate.csv' --model 'u ~ exponential(t)' --derive life=1/rate --profile",
    "curve fit binomial": "curve fit {data}/fahlman_table2.txt --model 'y ~ logistic(a + b*x)'",
    "curve fit by": "curve fit groups.csv --model 'y ~ a + b*x' --by g",
    "assay simulate": "assay simulate --seed 1",
    "assay call": "assay call 'assay simulate.csv' --channels X,Y --bootstrap 20 --seed 1",
    "assay infer": "assay infer 'assay simulate.csv' --channels X,Y --model {data}/assay_model.toml",
    "assay simulate calibration": "assay simulate --design plate --seed 1",
    "assay calibrate": "assay calibrate 'assay simulate calibration.csv' --channels X,Y",
}


def _parameters(function):
    def default(parameter):
        plain = isinstance(parameter.default, str | int | float | tuple | None)
        return "required" if parameter.default is parameter.empty else repr(parameter.default) if plain else "object"

    return {name: f"{each.kind.name} {default(each)}" for name, each in inspect.signature(function).parameters.items()}


def _public():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            yield f"{package}.{name}", getattr(module, name)


def signatures():
    found = {}
    for name, value in _public():
        if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception)):
            found[name] = _parameters(value)
        else:
            found[name] = {}
        for method, function in inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ():
            if not method.startswith("_"):
                found[f"{name}.{method}"] = _parameters(function)
    return found


def flags():
    def walk(command, words):
        for name, below in getattr(command, "commands", {}).items():
            yield from walk(below, f"{words} {name}")
        own = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            for spelling in [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts:
                takes = "switch" if getattr(each, "is_flag", False) else "value"
                own[spelling] = "required" if each.required else f"{takes} {each.default}"
        yield words, own

    return dict(walk(typer.main.get_command(cli.app if hasattr(cli, "app") else cli.build_app()), "scanfit"))


def _keys(value, path, found):
    """The keys of each object in order, by the object's path."""
    if isinstance(value, dict):
        found.setdefault(path, list(value))
        for key, member in value.items():
            _keys(member, f"{path}/{key}", found)
    elif isinstance(value, list) and value:
        _keys(value[0], f"{path}[]", found)
    return found


def _attributes(value, path, found):
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        fields = value._fields if hasattr(value, "_fields") else [field.name for field in dataclasses.fields(value)]
        found[path] = sorted({name for name in (*fields, *dir(type(value))) if not name.startswith("_")})
        for name in fields:
            _attributes(getattr(value, name), f"{path}.{name}", found)
    elif isinstance(value, list | tuple) and value:
        _attributes(value[0], f"{path}[]", found)
    return found


def outputs(folder):
    """The JSON keys, CSV columns and result attributes of a run of each command."""
    found = {"keys": {}, "columns": {}, "attributes": {}}
    with contextlib.chdir(folder):
        Path("decay.toml").write_text('[equations]\nu = "-k*u"\n[parameters]\nk = { min = 0 }\n')
        Path("groups.csv").write_text("g,x,y\n" + "".join(f"{'ab'[x % 2]},{x},{x + x % 3}\n" for x in range(12)))
        for name, line in RUNS.items():
            words = [word.format(data=DATA, decay="decay.toml") for word in shlex.split(line)]
            with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
                cli.main([*words, "--json", "--quiet", "--csv", f"{name}.csv", "--out", f"{name}.h5"])
            _keys(json.loads(printed.getvalue()), name, found["keys"])
            found["columns"][name] = next(csv.reader(Path(f"{name}.csv").read_text().splitlines()))
            _attributes(scanfit.load(f"{name}.h5"), name, found["attributes"])
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = {"signatures": signatures(), "flags": flags(), **outputs(scratch)}
    parts = [
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        for part, entries in surface.items()
    ]
    Path(sys.argv[1]).write_text("{\n" + "\n },\n".join(parts) + "\n }\n}\n")
