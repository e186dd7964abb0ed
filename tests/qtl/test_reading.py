import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from scanfit import InputError, qtl

MAP = {"1": [0, 10.5, 30], "2": [5, 25], "X": [0, 20]}


def simulated(cross_type="f2", genetic_map=MAP):
    return qtl.simulate(cross_type, 60, genetic_map=genetic_map, missing=0.05, seed=1).cross


def rows_of(cross, codes="-AHB", **traits):
    traits = {"id": cross.ids} | {name: cross.traits[name] for name in cross.traits.names} | traits
    traits = {name: column for name, column in traits.items() if column is not None}
    blank = [""] * len(traits)
    head = [[*traits, *cross.markers], [*blank, *cross.marker_chromosomes], [*blank, *cross.positions_cm]]
    return head + [
        [column[i] for column in traits.values()] + [codes[call] for call in cross.calls[:, i]] for i in range(60)
    ]


@pytest.fixture
def write(tmp_path):
    def save(rows, name="cross.csv", delimiter=",", head=""):
        (tmp_path / name).write_text(head + "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
        return tmp_path / name

    return save


def transposed(rows):
    return list(zip(*rows, strict=True))


def assert_same(found, expected):
    assert (found.cross_type, found.markers, found.x_problem) == (expected.cross_type, expected.markers, "")
    for field in ("calls", "positions_cm", "marker_chromosomes", "sex"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))
    np.testing.assert_array_equal(found.traits["y"], expected.traits["y"])


def noted(cross, text):
    return any(text in note for note in cross.notes)


@pytest.mark.parametrize("rotate_traits", [False, True])
@pytest.mark.parametrize("rotate", [False, True])
def test_layouts_and_traits_in_another_order(write, rotate, rotate_traits):
    cross, turn = simulated(), transposed if rotate else list
    rows = rows_of(cross)
    assert_same(qtl.read_cross(write(turn(rows))), cross)
    traits = [[*row[1:4], row[0]] for row in [rows[0], *rows[:2:-1]]]
    traits = write(transposed(traits) if rotate_traits else traits, "traits.csv")
    found = qtl.read_cross(write(turn([[row[0], *row[4:]] for row in rows])), pheno_file=traits)
    assert_same(found, cross)
    assert noted(found, f"csvs{'r' * rotate} layout")


@pytest.mark.parametrize(
    "codes",
    [
        ("NA", "AA", "AB", "BB"),
        ("", "SS", "SB", "BB"),
        ("-", "aa", "ab", "bb"),
        ("--", "AA", "Aa", "aa"),
        ("_", "C/C", "C/T", "T/T"),
        ("-", "B", "H", "D"),
        ("-", "1", "2", "3"),
    ],
)
def test_codes_are_recognised(write, codes):
    cross = simulated()
    assert_same(qtl.read_cross(write(rows_of(cross, codes))), cross)


@pytest.mark.parametrize(
    ("cross_type", "codes", "options"),
    [
        ("bc", "-AHB", {}),
        ("bc", "-BHA", {}),
        ("bc", ("-", "BB", "AB", "AA"), {}),
        ("bc", ("-", "BB", "BA", "AA"), {"genotypes": ["BB", "BA"]}),
        ("bc", "-AHH", {}),
        ("bc", "-ABB", {"cross_type": "bc"}),
        ("risib", "-AHB", {}),
        ("dh", "-A?H", {"cross_type": "dh"}),
        ("riself", "-0?1", {"cross_type": "riself", "genotypes": ["0", "1"]}),
        ("f2", "9012", {"genotypes": ["0", "1", "2"], "na": ["9"]}),
    ],
)
def test_cross_types(write, cross_type, codes, options):
    cross = simulated(cross_type)
    assert_same(qtl.read_cross(write(rows_of(cross, codes)), **options), cross)


def test_residual_heterozygotes_are_counted_and_a_wrong_type_is_noticed(write):
    rows = rows_of(simulated("riself"))
    rows[5][3] = rows[6][3] = "H"
    assert noted(qtl.read_cross(write(rows)), "Set 2 heterozygous")
    as_f2 = qtl.read_cross(write([row[:-2] for row in rows]), cross_type="f2")
    assert noted(as_f2, "Check the cross type") and noted(qtl.summary(as_f2), "may be wrong")
    with pytest.raises(InputError, match="has two genotypes"):
        qtl.read_cross(write(rows_of(simulated())), cross_type="riself")


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (7, 5, "Q", r"'Q' \(1 call\).*line 8, marker D1M2, individual 5"),
        (7, slice(5, 6), [], "line 8: 10 cells.*has 11"),
        (7, slice(5, 5), ["A"], "line 8: 12 cells"),
        (2, 5, "ten", "position of marker D1M2 is 'ten'"),
        (2, 5, "", "position of marker D1M2"),
        (1, 6, "", "'D1M3' has no chromosome"),
        (0, 5, "D1M1", "repeat: D1M1"),
        (0, 2, "y", "repeat: y"),
    ],
)
def test_faults_are_named_with_their_place(write, row, column, value, message):
    rows = rows_of(simulated())
    rows[row][column] = value
    with pytest.raises(InputError, match=message):
        qtl.read_cross(write(rows))


@pytest.mark.parametrize("word", ["dead", "#DIV/0!"])
def test_a_stray_word_is_named_when_its_column_is_used(write, tmp_path, word):
    rows = rows_of(simulated())
    rows[9][1] = word
    with pytest.raises(InputError, match=f"line 10, has '{word}'"):
        qtl.scan(write(rows), "y")
    qtl.prepare(write(rows), tmp_path / "cross.h5")
    for source in (write(rows), tmp_path / "cross.h5"):
        assert qtl.scan(qtl.read_cross(source, na=[word]), "y").n == 59


@pytest.mark.parametrize("codes", [("AC", "AD", "BC", "BD"), "ABCD", "1234"])
def test_a_four_way_cross_is_refused_by_name(write, codes):
    rows = rows_of(simulated())
    for i, row in enumerate(rows[3:]):
        row[4:] = [codes[(i + j) % 4] for j in range(7)]
    with pytest.raises(InputError, match="four-way"):
        qtl.read_cross(write(rows))


def test_maps_that_need_mending(write):
    cross = simulated()
    rows = rows_of(cross)
    for turn in (list, transposed):
        unmapped = qtl.read_cross(write(turn(rows[:2] + rows[3:])))
        assert unmapped.positions_cm.tolist() == [0, 5, 10, 0, 5, 0, 5] and noted(unmapped, "5 cM apart")
        assert np.array_equal(unmapped.calls, cross.calls)
    assert_same(qtl.read_cross(write([[row[i] for i in (0, 1, 2, 3, 6, 7, 4, 8, 5, 9, 10)] for row in rows])), cross)
    assert_same(qtl.read_cross(write([[i or "", *row] for i, row in enumerate(rows)])), cross)  # row numbers


def test_ids_are_text(write):
    cross = simulated()
    ids = ["007", "7", *cross.ids[10:], *"abcdefgh"]
    genotypes = write(rows_of(cross, id=ids, y=None))
    found = qtl.read_cross(
        genotypes, pheno_file=write([["id", "y"], ["7", 1.5], ["007", 2.5], ["07", 9]], "traits.csv")
    )
    assert found.traits["y"][:2].tolist() == [2.5, 1.5]
    assert noted(found, "no row for 58") and noted(found, "Left out 1 individual of traits.csv with no genotypes: 07")
    for rows, message in (([["m1", 1]], "no individual's ID in common"), ([["7", 1], ["7", 2]], "repeat: 7")):
        with pytest.raises(InputError, match=message):
            qtl.read_cross(genotypes, pheno_file=write([["id", "y"], *rows], "traits.csv"))


def test_sex_and_direction_as_users_code_them(write):
    cross = simulated()
    sex, pgm = cross.sex, cross.traits["pgm"].astype(int)
    expected = qtl.scan(cross, "y").lod
    for change in (
        {"sex": np.array(["F", "Male"])[sex]},
        {"sex": sex + 1},
        {"sex": 2 - sex},
        {"pgm": 1 - pgm},
    ):
        np.testing.assert_allclose(qtl.scan(write(rows_of(cross, **change)), "y").lod, expected, atol=1e-10)
    for change, cause in (
        ({"sex": None}, "sex is not given"),
        ({"pgm": None}, "both cross directions"),
        ({"sex": np.array(["x", "y"])[sex]}, "holds x, y"),
    ):
        found = qtl.read_cross(write(rows_of(cross, **change)))
        result = qtl.scan(found, "y")
        assert "X" not in result.chromosomes and noted(result, cause)
        with pytest.raises(InputError, match=cause):
            qtl.scan(found.select(["X"]), "y")


def test_impossible_calls_on_x_and_unknown_sex_are_counted(write):
    cross = simulated()
    rows = rows_of(cross)
    first, second = np.flatnonzero((cross.sex == 1) & (cross.calls[-2:] > 0).all(axis=0))[:2] + 3
    rows[first][-1] = "H"
    assert noted(qtl.read_cross(write(rows)), "Set 1 call on X to missing")
    rows[second][2] = "NA"
    result = qtl.scan(write(rows), "y")
    assert noted(result, "Sex is missing for 1 individual") and result.n == 60
    np.testing.assert_allclose(result.lod[result.chromosomes != "X"], qtl.scan(cross.select(skip="X"), "y").lod)


def qtl2_files(cross, write):
    calls = np.array(["-", "N", "H", "Y"])[cross.calls]
    head = "# a comment\n"
    write(
        [
            ["marker", *cross.ids],
            *([name, *row] for name, row in zip(cross.markers[:3], calls, strict=False)),
        ],
        "g1.csv",
        head=head,
    )
    write(
        [
            ["marker", *cross.ids[::-1]],
            *([name, *row[::-1]] for name, row in zip(cross.markers[3:], calls[3:], strict=True)),
        ],
        "g2.csv",
    )
    write(
        [
            ["marker", "chr", "pos"],
            *zip(cross.markers, cross.marker_chromosomes, cross.positions_cm, strict=True),
        ],
        "map.csv",
    )
    write([["id", "y"], *list(zip(cross.ids, cross.traits["y"], strict=True))[::-1]], "pheno.csv")
    write(
        [
            ["id", "s", "dir"],
            *zip(
                cross.ids,
                np.array(["girl", "boy"])[cross.sex],
                np.array(["f", "r"])[cross.direction],
                strict=True,
            ),
        ],
        "covar.csv",
    )
    return {
        "crosstype": cross.cross_type,
        "geno": ["g1.csv", "g2.csv"],
        "geno_transposed": True,
        "gmap": "map.csv",
        "pheno": "pheno.csv",
        "covar": "covar.csv",
        "genotypes": {"N": 1, "H": 2, "Y": 3} if cross.cross_type == "f2" else {"N": 1, "Y": 2},
        "x_chr": "X",
        "sex": {"covar": "s", "girl": "female", "boy": "male"},
        "cross_info": {"covar": "dir", "f": 0, "r": 1},
    }


@pytest.mark.parametrize("cross_type", ["f2", "risib"])
def test_qtl2_control_files_and_zips(write, tmp_path, cross_type):
    cross = simulated(cross_type)
    control = qtl2_files(cross, write)
    (tmp_path / "c.json").write_text(json.dumps(control))
    assert_same(qtl.read_cross(tmp_path / "c.json"), cross)
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        archive.writestr(
            "study/c.yaml", "".join(f"{key}: {value}\n".replace("'", "") for key, value in control.items())
        )
        for table in tmp_path.glob("*.csv"):
            archive.write(table, f"study/{table.name}")
    assert_same(qtl.read_cross(tmp_path / "c.zip"), cross)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"crosstype": "do"}, "multi-parent"),
        ({"crosstype": "4way"}, "four-way"),
        ({"gmap": "lost.csv"}, "lost.csv"),
        ({"geno": None}, "'geno'"),
    ],
)
def test_qtl2_faults(write, tmp_path, change, message):
    (tmp_path / "c.json").write_text(json.dumps(qtl2_files(simulated(), write) | change))
    with pytest.raises(InputError, match=message):
        qtl.read_cross(tmp_path / "c.json")


def test_genenetwork(write):
    cross = simulated("risib")
    rows = [["Chr", "Locus", "cM", "Mb", *cross.ids]]
    rows += [
        [*place, 1.5, *np.array(["U", "B6", "H", "D"])[calls]]
        for *place, calls in zip(cross.marker_chromosomes, cross.markers, cross.positions_cm, cross.calls, strict=True)
    ]
    path = write(rows, "cross.geno", "\t", "#comment\n@type:riset\n#@type:intercross\n@mat:B6\n@pat:D\n")
    found = qtl.read_cross(
        path, pheno_file=write([["Trait", *cross.ids], ["y", *cross.traits["y"]]], "traits.txt", "\t")
    )
    assert_same(found, cross)
    assert noted(found, "does not say how")


def test_arrays_and_frames():
    cross = simulated()
    dosages = np.where(cross.calls.T == 0, np.nan, cross.calls.T - 1.0)
    traits = {name: cross.traits[name] for name in cross.traits.names}
    places = {"chromosomes": cross.marker_chromosomes, "positions_cm": cross.positions_cm}
    assert_same(
        qtl.cross_from_arrays(dosages, **places, markers=cross.markers, traits=traits, genotypes=(0, 1, 2)),
        cross,
    )
    frame = pd.DataFrame(np.array([None, "AA", "AB", "BB"])[cross.calls.T], cross.ids, cross.markers)
    genetic_map = pd.DataFrame(places, cross.markers)[::-1]
    assert_same(qtl.cross_from_arrays(frame, **genetic_map, traits=pd.DataFrame(traits, cross.ids)[::-1]), cross)
    with pytest.raises(InputError, match="--genotypes"):
        qtl.cross_from_arrays(dosages, **places, traits=traits)
    with pytest.raises(InputError, match="Expected 60 values for trait 'y'"):
        qtl.cross_from_arrays(frame, **places, traits={"y": [1, 2]})


def test_summary_tests_segregation_and_the_map(write):
    cross = simulated()
    result = qtl.summary(cross)
    assert result.distortion_p[0] == pytest.approx(
        stats.chisquare(result.counts[0, 1:4], result.counts[0, 1:4].sum() * np.array([0.25, 0.5, 0.25])).pvalue
    )
    assert result.to_dict()["missing_fraction"] == pytest.approx((cross.calls == 0).mean()) and result.notes == ()
    rows = rows_of(cross)
    for row in rows[3:40]:
        row[4] = "A"
    assert qtl.summary(write(rows)).to_dict()["distorted"] == ["D1M1"]
    for factor, sign in ((2e6, "base pairs"), (0.01, "Morgans")):
        rows[2][4:] = cross.positions_cm * factor
        assert noted(qtl.summary(write(rows)), sign)


def test_a_row_without_calls_is_named(tmp_path):
    rows = "".join(f"{i},{'AH'[i % 2]},{'AH'[i // 2 % 2]}\n" for i in range(20))
    (tmp_path / "cross.csv").write_text(f"y,m1,m2\n,1,1\n,0,10\n{rows}190,,\n")
    assert any("1 individual with no calls at all: 21" in note for note in qtl.read_cross(tmp_path / "cross.csv").notes)
