"""Other programs' files give the cross that R/qtl's csv gives."""

import csv
import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from scanfit import InputError, qtl

WRITTEN = Path(__file__).parent / "cases" / "written-by-rqtl"
FOREIGN = Path(__file__).parent / "cases" / "foreign-formats"
MARKERS = qtl.Grid(step=0)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def written(folder, **texts):
    for name, text in texts.items():
        (folder / name.replace("_", ".")).write_text(text)
    return folder / next(iter(texts)).replace("_", ".")


@pytest.mark.parametrize("kind", ["bc", "f2", "riself"])
@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("csvr.csv", {}),
        ("csvs_gen.csv", {"pheno_file": "csvs_phe.csv"}),
        ("csvsr_gen.csv", {"pheno_file": "csvsr_phe.csv"}),
        ("mm.raw", {"genetic_map": "tidy_map.csv"}),
        ("qtlcart.cro", {}),
        ("geno.dat", {}),
        ("qtab_genotypes.qtab", {}),
        ("tidy_gen.csv", {}),
    ],
)
def test_each_format_of_write_cross_gives_the_scan_of_the_csv(kind, name, files):
    folder = WRITTEN / kind
    if (kind, name) == ("bc", "mm.raw"):  # R/qtl leaves out the males' B calls on X
        with pytest.raises(InputError, match="expected 48 calls at DXM1"):
            qtl.read_cross(folder / name)
        name = "mm_autosomes.raw"
    stated = {"cross_type": kind} if kind == "riself" and name.endswith((".raw", ".dat")) else {}  # written as a bc
    cross = qtl.read_cross(folder / name, **{key: folder / own for key, own in files.items()}, **stated)
    expected = qtl.read_cross(folder / "csv.csv").select(skip="X" if "qtab" in name or "autosomes" in name else ())
    assert (cross.cross_type, cross.markers) == (kind, expected.markers)
    np.testing.assert_array_equal(cross.calls, expected.calls)
    assert qtl.scan(cross, "y").lod == pytest.approx(qtl.scan(expected, "y").lod, abs=1e-9)
    by_r = [float(row["lod"]) for row in rows_of(folder / "scanone.csv")][: len(cross.markers)]
    assert qtl.scan(cross, "y", grid=MARKERS).lod == pytest.approx(by_r, abs=1e-6)


def test_a_prep_file_gives_the_order_alone():
    cross = qtl.read_cross(WRITTEN / "f2" / "mm.raw")
    assert cross.chromosomes == ("chr1", "chr2", "chrX") and cross.x_chromosome == "chrX"
    assert any("No marker positions" in note and "qtl map" in note for note in cross.notes)


def test_nameless_markers_are_named_by_their_own_map_before_another_is_laid_on(tmp_path):
    header, *rows = (WRITTEN / "f2" / "tidy_map.csv").read_text().splitlines()
    turned = written(tmp_path, map_csv="\n".join([header, *reversed(rows)]))
    cross = qtl.read_cross(WRITTEN / "f2" / "qtlcart.cro", genetic_map=turned).select("1")
    np.testing.assert_array_equal(cross.calls, qtl.read_cross(WRITTEN / "f2" / "csv.csv").select("1").calls)


MAP = "marker,chr,cM\nb,1,10\na,1,0\nc,2,5\n"
CALLS = [[1, 2, 3, 0, 2], [4, 2, 3, 1, 2], [5, 1, 1, 2, 3]]
TEXTS = {
    "raw": "# mice\ndata type f2 intercross\n5 3 2 symbols 1=A 2=H 3=B 0=-\n\n*a 123\n 02\n*b d2312\n*c C 1 1 2 3\n"
    "*y 1.5 - 3\n4 5\n*logy = log(y)\n",
    "loc": "; mice\nname = x\npopt = F2\nnloc = 3\nnind = 5 ; all\n\na (a,h,b)\n ahb -h\nb d h b a h\nc ; 3\n CAAHB\n"
    "individual names:\np\nq\nr\ns\nt\n",
    "mcd": "#FileID 1\n#bychromosome\n/* a\nnote */\n-type interval\n-Units M\n-named yes\n-start\n-Chromosome 1\n"
    "a 0.1\nb 0\n-Chromosome 2\nc 0\n-stop\n#bycross\n-SampleSize 5\n-Cross SF2\n-missingtrait .\n-TranslationTable\n"
    "AA 2 B\nAa 1 H\naa 0 A\nA- 12 C\na- 10 D\n-- -1 *\n-start markers\na A H B * H\nb D H B\n A H\nc C A A H B\n"
    "-stop markers\n-start traits\ny 1.5 . 3 4 5\n-stop traits\n-quit\n-end\n",
    "inp": "# 1 -filetype cross.inp\n-Cross RF2\n-SampleSize 5\n-start individuals markers\np 0 10 12\nq 1 1 0\n"
    "r 2 2 0\ns -1 0 1\nt 1 1 2\n-stop individuals markers\n-start individuals traits 1 y named\nq .\np 1.5\nr 3\n"
    "s 4\nt 5\n-stop individuals traits\n",
}


@pytest.mark.parametrize("suffix", TEXTS)
def test_files_as_people_write_them(tmp_path, suffix):
    qua = "ntrt = 2\nnind = 5\nmiss = *\nline\ny\nq *\np 1.5\nr 3\ns 4\nt 5\n"
    path = written(
        tmp_path, **{f"x_{suffix}": TEXTS[suffix]}, x_map="group 1\na 0.0 ; 1\nb 10\n\ngroup 2\nc 0\n", x_qua=qua
    )
    cross = qtl.read_cross(path)
    assert (cross.cross_type, cross.markers, cross.positions_cm.tolist()) == ("f2", ("a", "b", "c"), [0, 10, 0])
    assert cross.calls.tolist() == CALLS
    np.testing.assert_array_equal(cross.traits["y"], [1.5, np.nan, 3, 4, 5])


@pytest.mark.parametrize("suffix", TEXTS)
def test_a_file_that_is_cut_anywhere_is_refused_or_whole(tmp_path, suffix):
    text = TEXTS[suffix]
    for end in range(1, len(text)):
        path = written(tmp_path, **{f"x_{suffix}": text[:end]}, x_map="group 1\na 0\nb 10\ngroup 2\nc 0\n")
        try:
            cross = qtl.read_cross(path)
        except InputError:
            continue
        assert cross.calls.tolist() == CALLS[: len(cross.markers)]


def test_a_doubled_haploid_in_the_other_phase_and_an_outcross(tmp_path):
    text = "name = x\npopt = DH\nnloc = 2\nnind = 4\na {0} a a b b\nb {1} b b a u\n"
    path = written(tmp_path, x_loc=text, x_map=MAP)
    assert qtl.read_cross(path).calls.tolist() == [[1, 1, 3, 3], [1, 1, 3, 0]]
    with pytest.raises(InputError, match="four-way"):
        qtl.read_cross(written(tmp_path, x_loc=text.replace("DH", "CP")))


@pytest.mark.parametrize(
    "text",
    [
        MAP,
        "a\t1\t0\nb\t1\t10\nc\t2\t5\n",
        "1 a 0\n1 b 10\n2 c 5\n",
        "1\ta\t0\t100\n1\tb\t10\t900\n2\tc\t5\t300\n",
        '"","LG","Position (cM)","Locus","remark"\n1,1,0,a,x\n2,1,10,b,\n3,2,5,c,\n4,2,NA,d,\n',
        "Marker;Chr;pos\na;1;0,0\nb;1;10,0\nc;2;5,0\n",
    ],
)
@pytest.mark.parametrize("calls", ["m,p,q,r\nc,A,B,B\na,A,A,B\nb,B,A,B\n", "id,c,a,b\np,A,A,B\nq,B,A,A\nr,B,B,B\n"])
def test_a_bare_table_of_calls_with_a_map(tmp_path, text, calls):
    cross = qtl.read_cross(written(tmp_path, x_csv=calls, map_txt=text), genetic_map=tmp_path / "map.txt")
    assert (cross.markers, cross.ids, cross.positions_cm.tolist()) == (("a", "b", "c"), ("p", "q", "r"), [0, 10, 5])
    assert cross.calls.tolist() == [[1, 1, 3], [3, 1, 3], [1, 3, 3]]


def test_a_map_replaces_the_files_own_or_adds_physical_positions(tmp_path):
    path = written(tmp_path, x_csv="y,a,b,c,d\n,1,1,1,1\n,0,1,2,3\n1,A,B,A,A\n2,B,B,A,B\n", cm_csv=MAP)
    cross = qtl.read_cross(path, genetic_map=tmp_path / "cm.csv")
    assert cross.positions_cm.tolist() == [0, 10, 5] and any("does not place: d" in note for note in cross.notes)
    physical = written(tmp_path, bp_csv="marker,chr,bp\na,chr1,2000000\nb,chr1,3500000\nc,chr2,10\n")
    cross = qtl.read_cross(path, genetic_map=physical)
    assert cross.positions_cm.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(cross.positions_mb, [2, 3.5, np.nan, np.nan])


SITES = [  # position, ID, filter, and the calls of p, P1, q, P2 and r
    (1000, "a", "PASS", "0/0 0/0 0/1 1/1 1|1"),
    (2000, "alike", ".", "0/0 0/0 0/0 0/0 0/0"),
    (3000, "b", ".", "0|0 1/1 1|0 0/0 ./."),
    (4000, "heterozygous", ".", "0/0 0/1 0/0 1/1 0/0"),
    (5000, "poor", "q10", "0/0 0/0 0/0 1/1 0/0"),
    (6000, "uncalled", ".", "0/0 ./. 0/0 1/1 0/0"),
    (7000, "c", ".", "1/2 2/2 0/1 1/1 2/2"),
]
RECODED = [[1, 2, 3], [3, 2, 0], [2, 0, 1]]


def vcf():
    rows = [
        [f"Chr01\t{place}\t{name}\tA\tG,T\t9\t{verdict}\tAC=1,2\tGT:AD", *(f"{call}:3,141" for call in calls.split())]
        for place, name, verdict, calls in SITES
    ]
    head = "##fileformat=VCFv4.2\n" + '##INFO=<ID=AC,Description="a, b">\n' * 900
    head += "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tp\tP1\tq\tP2\tr\n"
    return head + "".join("\t".join(row) + "\n" for row in rows)


def hapmap(spell):
    letters = str.maketrans("012.", "AGTN", "/|")
    rows = [
        [name, "A/G", "1", str(place), "+", *["NA"] * 6, *(spell(call.translate(letters)) for call in calls.split())]
        for place, name, verdict, calls in SITES
        if verdict != "q10"
    ]
    head = [
        "rs#",
        "alleles",
        "chrom",
        "pos",
        "strand",
        "assembly#",
        "center",
        "protLSID",
        "assayLSID",
        "panelLSID",
        "QCcode",
        "p",
        "P1",
        "q",
        "P2",
        "r",
    ]
    return "".join("\t".join(row) + "\n" for row in [head, *rows])


@pytest.mark.parametrize(
    "data",
    [
        vcf().encode(),
        gzip.compress(vcf()[:500].encode()) + gzip.compress(vcf()[500:].encode()),  # in blocks, as bgzip writes
        hapmap(str).encode(),
        hapmap(lambda call: {"AG": "R", "GA": "R", "GT": "K"}.get(call, call[0])).encode(),
    ],
    ids=["vcf", "bgzip", "hapmap", "iupac"],
)
def test_alleles_are_recoded_by_parent(tmp_path, data):
    path = tmp_path / "calls"
    path.write_bytes(data)
    options = {"genetic_map": written(tmp_path, map_csv=MAP.replace("c,2,5", "c,1,20")), "cross_type": "f2"}
    cross = qtl.read_cross(path, parents=["P1", "P2"], **options)
    assert (cross.markers, cross.ids, cross.parents) == (("a", "b", "c"), ("p", "q", "r"), ("P1", "P2"))
    assert cross.calls.tolist() == RECODED and cross.positions_mb.tolist() == [0.001, 0.003, 0.007]
    assert any("1 call to missing" in note for note in cross.notes)
    assert qtl.read_cross(path, parents=["P2", "P1"], **options).calls[0].tolist() == [3, 2, 1]
    with pytest.raises(InputError, match="Unknown sample 'P3'"):
        qtl.read_cross(path, parents=["P1", "P3"], **options)
    with pytest.raises(InputError, match="physical positions only"):
        qtl.read_cross(path, parents=["P1", "P2"])


def test_sites_are_placed_on_a_map_of_other_markers(tmp_path):
    path = written(tmp_path, x_vcf=vcf(), map_csv="chr,bp,cM\n1,2000,0\n1,4000,10\n1,8000,50\n")
    cross = qtl.read_cross(path, parents=["P1", "P2"], genetic_map=tmp_path / "map.csv", cross_type="f2")
    assert cross.markers == ("b", "c") and cross.positions_cm == pytest.approx([5, 40])
    written(tmp_path, map_csv="chr,bp,cM\n1,1000,0\n1,9000,80\n")  # one of them is a site
    cross = qtl.read_cross(path, parents=["P1", "P2"], genetic_map=tmp_path / "map.csv", cross_type="f2")
    assert cross.positions_cm == pytest.approx([0, 20, 60])


def test_the_parents_follow_a_backcross_to_the_second(tmp_path):
    path = written(tmp_path, x_csv="marker,chr,cM,P1,P2,p,q,r\na,1,0,AA,CC,CC,AC,AC\nb,1,9,TT,GG,GT,GG,TG\n")
    cross = qtl.read_cross(path, parents=["P1", "P2"])
    assert (cross.cross_type, cross.parents, cross.calls.tolist()) == ("bc", ("P2", "P1"), [[1, 2, 2], [2, 1, 2]])


@pytest.mark.parametrize("name", ["x.raw", "x.loc", "x.vcf"])
def test_one_cross_in_several_formats(cli, name):
    table = FOREIGN / "markers_by_rows.csv"
    flags = ["--pheno", "height", "--cross-type", "dh"]
    traits = ["--pheno-file", FOREIGN / "traits.csv"]
    expected = cli.json("qtl", "scan", table, *flags, *traits)["peaks"]
    more = {"x.raw": [], "x.loc": traits, "x.vcf": [*traits, "--parents", "REF,ALT"]}[name]
    peaks = cli.json("qtl", "scan", FOREIGN / name, "--map", table, *flags, *more)["peaks"]
    assert [peak["lod"] for peak in peaks] == pytest.approx([peak["lod"] for peak in expected])


@pytest.mark.parametrize(
    "text",
    [
        "y,a,b,Remarks\n,1,1,\n,0,5,\n1,A,B,late\n2,B,B,\n3,A,A,B\n",
        "y,a,b,\n,1,1,\n,0,5,\n1,A,B,late\n2,B,B,\n3,A,A,\n",
        "y,,,1,2,3,notes\na,1,0,A,B,A,poor\nb,1,5,B,B,A,\n",
        "marker,chr,cM,p,q,r,Comment\na,1,0,A,B,A,poor\nb,1,5,B,B,A,\n",
    ],
)
def test_a_last_column_of_remarks(tmp_path, text):
    assert qtl.read_cross(written(tmp_path, x_csv=text)).calls.tolist() == [[1, 3, 1], [3, 3, 1]]


def test_a_last_marker_with_no_chromosome_is_not_a_remark(tmp_path):
    with pytest.raises(InputError, match="marker 'b' has no chromosome"):
        qtl.read_cross(written(tmp_path, x_csv="y,a,b\n,1,\n,0,5\n1,A,B\n2,B,B\n3,A,A\n"))


def test_a_csv_needs_none_of_the_other_readers():
    code = f"import sys; from scanfit import qtl; qtl.read_cross({str(WRITTEN / 'f2/csv.csv')!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "reading.rqtl" in loaded
    assert not any(name in loaded for name in ("programs", "map_files", "replicates", "subsets", "linkage"))
