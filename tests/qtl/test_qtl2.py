"""R/qtl2's files, clause by clause of its input file guide."""

import json
import zipfile

import numpy as np
import pytest

from scanfit import InputError, qtl

CROSS = qtl.simulate("f2", 60, genetic_map={"1": [0, 10, 30], "2": [5, 25], "X": [0, 20]}, seed=2).cross
CONTROL = {
    "crosstype": "f2",
    **{key: f"{key}.csv" for key in ("geno", "gmap", "pheno", "covar")},
    "genotypes": {"A": 1, "H": 2, "B": 3},
    "x_chr": "X",
    "sex": {"covar": "s", "w": "Fem", "k": "M"},
    "cross_info": {"covar": "d"},
}


def rows(**columns):
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def tables():
    calls = dict(zip(CROSS.markers, np.array(list("-AHB"))[CROSS.calls], strict=True))
    return {
        "geno": rows(mouse=CROSS.ids, **calls),
        "gmap": rows(marker=CROSS.markers, chr=CROSS.marker_chromosomes, pos=CROSS.positions_cm),
        "pheno": rows(mouse=CROSS.ids[::-1], y=CROSS.traits["y"][::-1]),
        "covar": rows(mouse=CROSS.ids, s=np.array(["w", "k"])[CROSS.sex], d=CROSS.direction),
    }


@pytest.fixture
def read(tmp_path):
    def write_and_read(control=(), heads=(), options=(), **changed):
        for key, table in (tables() | changed).items():
            lines = "".join(",".join(map(str, row)) + "\n" for row in table)
            (tmp_path / f"{key}.csv").write_text(dict(heads).get(key, "") + lines)
        (tmp_path / "c.json").write_text(json.dumps(CONTROL | dict(control)))
        return qtl.read_cross(tmp_path / "c.json", **dict(options))

    return write_and_read


def assert_intact(found):
    for field in ("calls", "positions_cm", "sex", "direction"):
        np.testing.assert_array_equal(getattr(found, field), getattr(CROSS, field))
    np.testing.assert_array_equal(found.traits["y"], CROSS.traits["y"])
    assert not any(note.startswith("Warning") for note in found.notes)


@pytest.mark.parametrize("key", ["geno", "gmap", "pheno", "covar"])
def test_any_table_may_be_transposed_or_have_row_numbers(read, key):
    table = tables()[key]
    turned = list(zip(*table, strict=True))
    sizes = {key: f"# about this file\n# nrow {len(turned) - 1}\n# ncol {len(table)}\n"}
    assert_intact(read({f"{key}_transposed": [True]}, sizes, **{key: turned}))
    assert_intact(read(**{key: [[i or "", *row] for i, row in enumerate(table)]}))
    with pytest.raises(InputError, match=r"in common|transposed"):
        read(**{key: turned})


@pytest.mark.parametrize("key", ["geno", "gmap", "pheno", "covar"])
@pytest.mark.parametrize(("mark", "size", "what"), [("#", "nrow", "rows"), ("%", "ncol", "columns")])
def test_stated_sizes_must_hold(read, key, mark, size, what):
    with pytest.raises(InputError, match=f"{key}.csv has .* {what}, but opens with '{mark} {size} 99'"):
        read({"comment.char": mark}, {key: f"{mark} {size} 99\n"})


def test_the_first_column_holds_the_ids(read, tmp_path):
    table = rows(mouse=CROSS.ids, y=CROSS.traits["y"], ID=CROSS.ids[::-1])
    assert_intact(read(pheno=table))
    extra = {"pheno_file": tmp_path / "more.csv"}
    np.testing.assert_array_equal(read({"pheno": None}, options=extra, more=table).traits["y"], CROSS.traits["y"])


def test_na_strings_are_the_only_missing_labels(read):
    covar = [[*row, level] for row, level in zip(tables()["covar"], ["t", *["None", "-", "NA", "x"] * 15], strict=True)]
    assert read(covar=covar).traits["t"][:4].tolist() == ["None", "-", "", "x"]
    pheno, gmap = tables()["pheno"], tables()["gmap"]
    pheno[-1][1], gmap[1][2] = "-99", "-99"
    found = read({"na.strings": ["x", -99]}, covar=covar, pheno=pheno, gmap=gmap)
    assert found.traits["t"][:4].tolist() == ["None", "-", "NA", ""]
    assert np.isnan(found.traits["y"][0]) and found.markers == CROSS.markers[1:]


def test_no_chromosome_is_x_without_x_chr(read):
    found = read({"x_chr": None})
    assert found.x_chromosomes == () and any("--x-chr X" in note for note in qtl.scan(found, "y").notes)
    assert not any("Warning" in note for note in qtl.scan(found.select(skip="X"), "y").notes)
    assert_intact(read({"x_chr": None}, options={"x_chr": "X"}))
    assert any("gives 20 as x_chr" in note for note in read({"x_chr": ["X", 20]}).notes)


def test_maps_that_cannot_serve(read):
    with pytest.raises(InputError, match="physical map"):
        read({"gmap": None, "pmap": "gmap.csv"})
    with pytest.raises(InputError, match=r"gmap.csv has no marker in common.*The map has rs1; the genotypes have D1M1"):
        read(gmap=[["marker", "chr", "pos"], ["rs1", 1, 0]])
    assert any("physical map" in note for note in read(gmap=[["marker", "chr", "Mbp"], *tables()["gmap"][1:]]).notes)


def test_altered_copies_of_the_iron_cross(shared, tmp_path):
    with zipfile.ZipFile(shared / "qtl" / "iron.zip") as archive:
        texts = {name.rpartition("/")[2]: archive.read(name).decode() for name in archive.namelist() if "." in name}

    def read(**changed):
        for name, text in (texts | changed).items():
            (tmp_path / name).write_text(text)
        return qtl.read_cross(tmp_path / "iron.yaml")

    def cells(name):
        return [line.split(",") for line in texts[name].splitlines() if not line.startswith("#")]

    def joined(table):
        return "".join(",".join(row) + "\n" for row in table)

    header, *pheno = cells("iron_pheno.csv")
    decoy = [["mouse", *header[1:], "ID"], *([*row, other[0]] for row, other in zip(pheno, pheno[::-1], strict=True))]
    changes = {
        "iron_pheno.csv": joined(decoy),
        "iron_gmap.csv": joined(zip(*cells("iron_gmap.csv"), strict=True)),
        "iron.yaml": texts["iron.yaml"] + "\ngmap_transposed: true\n",
    }
    peak = qtl.scan(read(**changes), "liver").to_dict()["peaks"][0]
    assert (peak["chr"], peak["pos"], peak["lod"]) == ("16", pytest.approx(28.6), pytest.approx(7.74, abs=5e-3))
    with pytest.raises(InputError, match="has 200 rows, but opens with '# nrow 284'"):
        read(**{"iron_pheno.csv": "# nrow 284\n# ncol 3\n" + joined([header, *pheno[:200]])})
