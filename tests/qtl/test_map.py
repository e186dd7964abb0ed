"""`estimate_map`, against R/qtl, plain twins and planted faults."""

import csv
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from naive import genetics as naive

from scanfit import InputError, load, qtl

WRITTEN = Path(__file__).parent / "cases" / "written-by-rqtl"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def column(rows, name):
    return np.array([np.nan if row[name] == "NA" else float(row[name]) for row in rows])


def warnings(result):
    return [note for note in result.notes if note.startswith("Warning")]


def test_listeria(shared):
    folder = shared / "qtl"
    result = qtl.estimate_map(qtl.read_cross(folder / "listeria.csv").select(skip="X"))
    rows = rows_of(folder / "reference2" / "estmap_listeria.csv")
    assert result.converged and result.positions_cm == pytest.approx(column(rows, "pos"), abs=1e-4)
    assert result.loglik == pytest.approx(list({row["chr"]: float(row["chr_loglik"]) for row in rows}.values()))
    rows = rows_of(folder / "reference2" / "estrf_listeria.csv")
    pairs = tuple([result.markers.index(row[key]) for row in rows] for key in ("marker1", "marker2"))
    np.testing.assert_allclose(result.rf[pairs], column(rows, "rf"), atol=1e-4)
    np.testing.assert_allclose(result.lod[pairs], column(rows, "lod"), atol=1e-4)


@pytest.mark.parametrize("kind", ["bc", "f2", "riself"])
def test_small_crosses_as_rqtl_has_them(kind):
    folder = WRITTEN / kind
    grid = qtl.Grid(error_prob=0.01, map_function="kosambi")
    result = qtl.estimate_map(folder / "csv.csv", grid=grid, min_error_lod=0.3)
    assert result.positions_cm == pytest.approx(column(rows_of(folder / "estmap.csv"), "pos"), abs=1e-4)
    assert result.crossovers.tolist() == column(rows_of(folder / "crossovers.csv"), "x").tolist()
    by_r = {(row["id"], row["marker"]): float(row["errorlod"]) for row in rows_of(folder / "errorlod.csv")}
    assert by_r and {(row["id"], row["marker"]): row["error_lod"] for row in result.to_dict()["errors"]} == (
        pytest.approx(by_r, abs=1e-5)
    )


def loglik(cross, positions_cm, map_function):
    """By the textbook's forward pass."""
    name = cross.chromosomes[0]
    part = naive.Chromosome(replace(cross, positions_cm=positions_cm), name, 0, 0.02, map_function)
    alpha = part.emissions[0] * (np.array([0.25, 0.5, 0.25]) if part.f2 else 0.5)
    for step, emission in zip(part.steps, part.emissions[1:], strict=True):
        alpha = alpha @ step * emission
    return np.log(alpha.sum(axis=1))[np.count_nonzero(cross.calls, axis=0) > 1].sum()


@pytest.mark.parametrize(
    ("kind", "name", "map_function"),
    [("f2", "1", "carter-falconer"), ("f2", "X", "haldane"), ("risib", "1", "morgan"), ("risib", "X", "haldane")],
)
def test_no_map_nearby_is_likelier(kind, name, map_function):
    positions = [0, 8, 20, 26]
    truth = qtl.simulate(kind, 150, genetic_map={"1": positions, "X": positions}, missing=0.2, error_prob=0.02, seed=4)
    cross = truth.cross.select(name)
    result = qtl.estimate_map(cross, grid=qtl.Grid(error_prob=0.02, map_function=map_function))
    assert loglik(cross, result.positions_cm, map_function) == pytest.approx(result.loglik[0], abs=1e-8)
    for marker, shift in product((1, 2, 3), (-0.01, 0.01)):
        assert loglik(cross, result.positions_cm + shift * (np.arange(4) >= marker), map_function) < result.loglik[0]


def test_pairs_of_a_backcross_are_counts():
    cross = qtl.read_cross(WRITTEN / "bc" / "csv.csv").select("1")
    result = qtl.estimate_map(cross)
    both = (cross.calls[0] > 0) & (cross.calls[2] > 0)
    n, k = both.sum(), (cross.calls[0] != cross.calls[2])[both].sum()
    assert result.rf[0, 2] == pytest.approx(k / n) and result.next_rf[0] == result.rf[0, 1]
    assert result.lod[2, 0] == pytest.approx(k * np.log10(2 * k / n) + (n - k) * np.log10(2 - 2 * k / n))


@pytest.fixture(scope="module")
def clean():
    genetic_map = {str(name): np.arange(0, 61, 4.0) for name in range(1, 9)}
    return qtl.simulate("f2", 120, genetic_map=genetic_map, loci=[qtl.Locus("3", 30, 1.2)], missing=0.03, seed=8).cross


def test_a_clean_cross_gets_its_map_from_any_start_and_no_warning(clean):
    result = qtl.estimate_map(clean)
    assert not warnings(result) and result.positions_cm[15::16].mean() == pytest.approx(60, rel=0.1)
    tied = qtl.estimate_map(replace(clean, positions_cm=0 * clean.positions_cm))
    assert tied.positions_cm == pytest.approx(result.positions_cm, abs=1e-4)


def test_planted_faults_are_found(clean):
    calls = clean.calls.copy()
    victim = np.flatnonzero((calls[4:7] == 1).all(axis=0))[0]
    calls[5, victim] = 3
    calls[20] = np.where(calls[20] > 0, 4 - calls[20], 0)
    calls[:, 101] = calls[:, 100]
    calls[:, 110] = np.random.default_rng(1).integers(1, 4, len(calls))
    calls[40] = calls[70]
    result = qtl.estimate_map(replace(clean, calls=calls))
    found, said = result.to_dict(), " ".join(warnings(result))
    markers, ids = clean.markers, clean.ids
    assert (ids[victim], markers[5]) in [(row["id"], row["marker"]) for row in found["errors"]]
    assert f"gametes: {markers[20]}. " in said and f"their own: {markers[40]} (to {markers[70]} on 5)." in said
    assert [markers[40], markers[70]] in found["duplicate_markers"]
    assert f"twice is: {ids[100]} and {ids[101]}." in said and f"sample: {ids[110]} (" in said


def test_the_command(cli, clean, tmp_path):
    qtl.prepare(clean, tmp_path / "x.h5")
    scan = qtl.scan(clean, "y", perms=40, seed=1)
    scan.save(tmp_path / "scan.h5")
    files = {"--out": "map.h5", "--csv": "map.csv", "--pairs": "pairs.csv"}
    flags = [word for flag, name in files.items() for word in (flag, tmp_path / name)]
    printed = cli.json("qtl", "map", tmp_path / "x.h5", "--qtl", f"{tmp_path / 'scan.h5'},5@10", *flags)
    assert [(row["label"], row["chr"]) for row in printed["loci"]] == [("y", "3"), ("5@10", "5")]
    assert printed["loci"][0]["low"] < 30 < printed["loci"][0]["high"]
    result = load(tmp_path / "map.h5")
    assert result.to_dict() == printed and "order is taken as given" in str(result)
    assert len(rows_of(tmp_path / "pairs.csv")) == 128 * 127 / 2
    assert len(result.plot().axes) == 5
    with pytest.raises(InputError, match="no table of QTL"):
        qtl.estimate_map(clean, loci=qtl.summary(clean))


def test_the_estimate_can_be_the_map_of_a_scan(cli, tmp_path):
    raw = WRITTEN / "f2" / "mm.raw"
    estimated = cli.json("qtl", "map", raw, "--csv", tmp_path / "map.csv")["markers"]
    cross = qtl.read_cross(raw, genetic_map=tmp_path / "map.csv")
    assert cross.positions_cm == pytest.approx([row["pos"] for row in estimated])


def test_lone_and_untyped_markers(tmp_path):
    (tmp_path / "x.csv").write_text("y,a,b,c,d\n,1,2,2,2\n,0,0,5,9\n1,A,A,-,A\n2,H,H,-,H\n3,A,H,-,A\n4,A,A,-,A\n")
    result = qtl.estimate_map(tmp_path / "x.csv")
    assert result.converged and np.isnan(result.rf[2]).all()
    assert result.positions_cm[3] == pytest.approx(-50 * np.log(0.5), abs=0.05)
    assert result.plot().axes
