"""The doubts that every analysis raises, and its silence where nothing is wrong or the doubt does not bear."""

import importlib.util
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from scanfit import InputError, qtl

MAP = {"1": [0, 10, 30, 50], "2": [5, 25, 40], "X": [0, 20, 35]}
MARKERS = qtl.Grid(step=0)


@pytest.fixture(scope="module")
def trials():
    spec = importlib.util.spec_from_file_location(
        "cross_trials", Path(__file__).parents[2] / "scripts/trials/crosses.py"
    )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build(cross_type="f2", *, rename=(), codes="-AHB", traits=(), drop=(), n=100, **options):
    base = qtl.simulate(cross_type, n, genetic_map=MAP, seed=3).cross
    columns = {name: base.traits[name] for name in base.traits.names if name not in drop} | dict(traits)
    given = {
        "calls": np.array(list(codes))[base.calls.T],
        "chromosomes": [dict(rename).get(name, name) for name in base.marker_chromosomes],
        "positions_cm": base.positions_cm,
        "cross_type": cross_type,
    }
    return qtl.cross_from_arrays(**given | options, traits=columns)


def warnings(result):
    return [note for note in result.notes if note.startswith("Warning")]


def scanned(cross, trait="y", **options):
    return warnings(qtl.scan(cross, trait, grid=MARKERS, **options))


def test_clean_crosses_get_no_warning(trials):
    assert trials.false_alarms(60, seed=7) == []


def test_planted_faults_are_found(trials):
    found = {fault: trials.detections(fault, 4, seed=7) for fault in trials.FAULTS}
    assert min(found.values()) >= 1 and sum(found.values()) >= 0.8 * 4 * len(found), found


@pytest.mark.parametrize("name", ["hyper.csv", "listeria.csv", "sug.csv", "gutlength.csv", "iron.zip", "grav2.zip"])
def test_public_crosses_get_no_warning(shared, name):
    cross = qtl.read_cross(shared / "qtl" / name)
    assert [note for note in scanned(cross, cross.traits.names[0]) if note not in cross.notes] == []


ANALYSES = {
    "scan": lambda cross, _: qtl.scan(cross, "y"),
    "scan_traits": lambda cross, _: qtl.scan_traits(cross),
    "scan2": lambda cross, _: qtl.scan2(cross, "y"),
    "search": lambda cross, _: qtl.search(cross, "y", loci=1, method="forward"),
    "fit": lambda cross, _: qtl.fit(cross, "y", at=["m1"]),
    "stepwise": lambda cross, _: qtl.stepwise(cross, "y", penalties=(3, 4, 2), max_loci=1),
    "summary": lambda cross, _: qtl.summary(cross),
    "prepare": lambda cross, folder: qtl.prepare(cross, folder / "again.h5"),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_every_analysis_raises_each_doubt_once(analysis, tmp_path):
    y = np.append([-999, -999], np.random.default_rng(0).normal(20, 2, 98))
    cross = build(traits={"y": y}, ids=[f"p{i // 2}" for i in range(100)])
    cross = replace(cross, positions_cm=cross.positions_cm / 100)
    qtl.prepare(cross, tmp_path / "cross.h5")
    for source in (cross, tmp_path / "cross.h5"):
        found = warnings(ANALYSES[analysis](source, tmp_path))
        assert [sum(sign in note for note in found) for sign in ("IDs repeat", "Morgans", "--na -999")] == [1, 1, 1]


def test_only_what_bears_on_the_run(tmp_path):
    sex = build().traits["sex"].copy()
    sex[np.flatnonzero(sex == 1)[0]] = np.nan
    wild = np.append(-99, np.linspace(5, 9, 99))
    for cross, sign in (
        (build(traits={"sex": sex, "wild": wild}), "Sex is missing"),
        (build(drop=["sex"]), "Left out"),
    ):
        qtl.prepare(cross, tmp_path / "cross.h5")
        for source in (cross, qtl.read_cross(tmp_path / "cross.h5")):
            (warning,) = scanned(source)
            assert sign in warning
            assert not scanned(source.select(skip="X")) and not scanned(source.select("2"))
            assert not warnings(qtl.fit(source, "y", at="1@10"))
    assert "--na -99" in scanned(build(traits={"wild": wild}), design=qtl.Design(covar="wild"))[0]


def test_notes_on_x_of_a_cross_stored_without_their_subjects():
    note = "Warning: Sex is not given: took all individuals as female on X."
    cross = replace(build(), notes=(note,), note_subjects=None)
    assert scanned(cross) == [note] and not scanned(cross.select(skip="X"))


def test_one_line_covers_all_traits():
    values = np.random.default_rng(1).normal(10, 1, (900, 100))
    values[:300, 5], values[300:500] = -99, values[300:500] > 10
    found = warnings(qtl.scan_traits(build(traits={f"t{i}": row for i, row in enumerate(values)}), grid=MARKERS))
    assert len(found) == 2 and "300 columns" in found[0] and "200 traits take only two values" in found[1]


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        ((10, 1), [0]),
        ((10, 1), [-1, -1]),
        ((100, 25), [-9]),
        ((0, 1), [-99, 999]),
        ((500, 50), [999]),
        ((5, 1), [1e30]),
    ],
)
def test_codes_for_missing(scale, codes):
    y = np.append(codes, np.abs(np.random.default_rng(2).normal(*scale, 100 - len(codes))))
    (warning,) = scanned(build(traits={"y": y}))
    settled = qtl.scan(build(traits={"y": y}, na=warning.rpartition("--na ")[2].rstrip(".").split(",")), "y")
    assert settled.n == 100 - len(codes) and not warnings(settled)


def test_replicates_under_another_heading():
    lines = np.repeat(np.arange(12), [2, 3, 4] * 4)
    calls = np.array(list("-AHB"))[build("dh").calls.T[lines]]
    assert "names in 'Line' repeat" in scanned(build("dh", n=36, calls=calls, traits={"Line": lines}))[0]


def test_the_calls_have_the_last_word_on_a_name():
    plain = qtl.scan(build(), "y").lod
    lettered = build(rename={"1": "M", "2": "Y"})
    assert lettered.chromosomes == ("M", "Y", "X") and not warnings(lettered)
    swapped = {"2": "X", "X": "23"}
    found = scanned(build(rename=swapped))
    assert len(found) == 2 and "Took chromosome X as an autosome" in found[0] and "--x-chr 23" in found[1]
    settled = qtl.scan(build(rename=swapped, x_chr=23), "y")
    assert np.array_equal(settled.lod, plain) and not warnings(settled)
    assert build(rename={"1": "VIII", "2": "IX"}).x_chromosome == "X"
    calls = np.array(list("-AHB"))[build().calls.T]
    calls[:, 4:7] = np.where(build().direction, "B", "A")[:, None]
    mitochondria = build(calls=calls, rename={"2": "MT"})
    assert mitochondria.chromosomes == ("1", "X") and "Left out chromosome MT" in scanned(mitochondria)[0]
    assert not scanned(mitochondria.select("1")) and not scanned(mitochondria.select(skip="MT"))


def test_a_prepared_cross_keeps_its_x(tmp_path):
    qtl.prepare(build(), tmp_path / "cross.h5")
    assert qtl.read_cross(tmp_path / "cross.h5", x_chr="X").x_chromosome == "X"
    with pytest.raises(InputError, match="prepared with --x-chr X"):
        qtl.read_cross(tmp_path / "cross.h5", x_chr="none")


def test_codes_of_another_kind_of_cross():
    assert "those of inbred lines" in scanned(build("bc", codes=("-", "AA", "BB", "BB")))[0]
    assert "those of a backcross" in scanned(build("dh", codes=("-", "AA", "", "AB")))[0]
    calls = build("dh").calls.T // 2
    guessed = qtl.cross_from_arrays(calls, chromosomes=[1] * 10, positions_cm=range(10), traits={}, genotypes=(0, 1))
    assert "do not say which cross" in warnings(guessed)[0]


def test_one_chromosome_in_other_units():
    cross = build(n=300)
    cross = replace(cross, positions_cm=cross.positions_cm / np.where(cross.marker_chromosomes == "2", 100, 1))
    assert "On chromosome 2" in scanned(cross)[0] and not scanned(cross.select(skip="2"))


def test_words_are_levels_and_masks_are_missing():
    levels = ["None", "none", "Missing", "null", "NA"] * 20
    hidden = np.arange(100) < 7
    calls = np.ma.array(build().calls.T, mask=np.tile(hidden[:, None], 10))
    traits = {"diet": levels, "dose": ["None", "10", "20", "20"] * 25, "y": np.ma.array(np.arange(100), mask=hidden)}
    cross = build(calls=calls, traits=traits, genotypes=(1, 2, 3))
    assert cross.traits["diet"][:5].tolist() == [*levels[:4], ""]
    assert not cross.calls[:, hidden].any() and np.array_equal(np.isnan(cross.traits["y"]), hidden)
    assert not any("dose" in note for note in scanned(cross))
    assert any("has 'None' among its numbers" in note for note in scanned(cross, design=qtl.Design(covar="dose")))
