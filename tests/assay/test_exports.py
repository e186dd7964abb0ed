from pathlib import Path

import numpy as np
import pytest

import scanfit
from scanfit import InputError, assay

CASES = Path(__file__).parent / "cases"
RAYS = {"none": (0, 0), "first": (4.6, 1.7), "mixed": (4.4, 6.3), "second": (0.8, 6.9)}
HEADER = ["Well", "Omit", "Sample Name", "SNP Assay Name", "Task", "Allele1 Delta Rn", "Allele2 Delta Rn", "Comments"]
TASKS = {"none": "NTC", "first": "PC_ALLELE_1", "second": "PC_ALLELE_2", "mixed": "PC_ALLELE_BOTH"}
STATES = ["none"] * 2 + ["first"] * 6 + ["mixed"] * 8 + ["second"] * 6


def wells(states=STATES, name="rs1", gains=(1, 1)):
    """The first well of each state is a control."""
    rng = np.random.default_rng(1)
    rows = []
    for i, state in enumerate(states):
        x, y = gains * (np.array(RAYS[state]) * rng.normal(1, 0.04) + rng.normal(0, 0.03, 2))
        task = TASKS[state] if states.index(state) == i else "UNKNOWN"
        rows.append([i + 1, "false", f"leaf {i}", name, task, round(x, 3).item(), round(y, 3).item(), ""])
    return rows


def write_text(path, rows, after=""):
    table = "".join("\t".join(map(str, row)).rstrip("\t") + "\n" for row in [HEADER, *rows])
    path.write_text(f"* Block Type = 96-Well\n\n[Sample Setup]\nWell\tAllele1 Name\n1\tA\n\n[Results]\n{table}{after}")
    return path


def test_each_assay_of_a_text_export_is_called_by_itself(tmp_path):
    rows = [*wells(), *wells(name="rs2", gains=(0.2, 0.5)), [95, "false"], [96, "false"]]
    rows[4][1] = "true"
    result = assay.call(write_text(tmp_path / "run.txt", rows, "\n[Raw Data]\nWell\tCycle\n1\t1\n"))
    assert result.groups == ("rs1", "rs2")
    assert list(result.states) == [*STATES[:4], "", *STATES[5:], *STATES]
    assert "omitted" in result.wells.flags[4]
    assert not any(note.startswith("Warning") for note in result.notes)


def test_a_text_export_that_is_cut_short_is_refused(tmp_path):
    path = write_text(tmp_path / "run.txt", wells())
    path.write_text(path.read_text()[:-9])
    with pytest.raises(InputError, match="line 30"):
        assay.call(path)


@pytest.mark.parametrize(
    ("sheet", "header"),
    [
        ("Results", HEADER),
        ("Genotyping Result", ["Well", "Omit", "Sample", "SNP Assay", "Task", "Allele 1", "Allele 2"]),
    ],
)
def test_the_sheet_of_a_workbook_is_found(tmp_path, sheet, header):
    book = pytest.importorskip("openpyxl").Workbook()
    preamble = [["Block Type", "96-Well"], ["Chemistry", "TAQMAN"], []]
    sheets = {"Sample Setup": [["Well", "Allele1 Name"], [1, "A"]], "Results": [["Well", "Cq"], [1, 20]]}
    for title, rows in (sheets | {sheet: [header, *wells()]}).items():
        own = book.create_sheet(title)
        for row in preamble + rows:
            own.append(row)
    book.save(tmp_path / "run.xlsx")
    assert list(assay.call(tmp_path / "run.xlsx").states) == STATES
    with scanfit.dialect(sheet="Sample Setup"), pytest.raises(InputError):
        assay.call(tmp_path / "run.xlsx")


def test_positive_controls_name_the_clusters_that_could_be_either(tmp_path):
    rows = wells(["none"] * 2 + ["mixed"] * 20)
    for row in rows[2:5]:
        row[4] = "PC_ALLELE_2"
    path = write_text(tmp_path / "run.txt", rows)
    assert set(assay.call(path).states[2:]) == {"second"}
    assert set(assay.call(path, HEADER[6:4:-1]).states[2:]) == {"first"}


def test_controls_that_go_wrong_are_named(tmp_path):
    rows = wells()
    rows[3][4] = "PC_ALLELE_2"
    rows[10][4] = "NTC"
    result = assay.call(write_text(tmp_path / "run.txt", rows))
    assert list(result.states) == STATES
    assert any("line 12: the control for 'second' is called 'first'" in note for note in result.notes)
    assert any("contaminated" in note for note in result.notes)


def test_a_fluidigm_export_ends_where_its_raw_data_begin(tmp_path):
    text = (CASES / "fluidigm.csv").read_text()
    (tmp_path / "chip.csv").write_text(text + "\nRaw Data for Probe FAM\nChamber ID, 1,\nS01-A01,5531,\n")
    result = assay.call(tmp_path / "chip.csv")
    assert result.wells.readings[[0, -1]].tolist() == [[0.097, 0.093], [0.141, 0.735]]
    assert set(result.to_frame()["Allele X Name"]) == {"A"}
    (tmp_path / "calls.csv").write_text("".join(line.rsplit(",", 2)[0] + "\n" for line in text.splitlines()))
    with pytest.raises(InputError, match="not the intensities"):
        assay.call(tmp_path / "calls.csv")


def test_a_plain_table_needs_its_channels_named():
    with pytest.raises(InputError, match=r"Name two different channels.*VIC, FAM"):
        assay.call(CASES / "negative.csv")


def test_quantstudio_calls_agree_with_the_instrument(shared):
    result = assay.call(shared / "assay" / "quantstudio_export.txt")
    theirs = {
        "Negative Control (NC)": "none",
        "Homozygous Allele 1/Allele 1": "first",
        "Homozygous Allele 2/Allele 2": "second",
        "Heterozygous Allele 1/Allele 2": "mixed",
    }
    table = result.to_frame()
    assert list(table.Call.map(theirs)) == list(result.states)
    unaided = assay.call(table[HEADER[5:7]], HEADER[5:7])
    assert list(unaided.states) == list(result.states)
    assert unaided.confidence.min() > 0.95


def test_no_amplified_well_of_a_real_chip_is_taken_for_the_background(shared):
    table = assay.call(shared / "assay" / "fluidigm_export.csv", bootstrap=20).to_frame()
    assert (len(table), table.Assay.nunique()) == (9216, 96)
    assert np.mean(table.state[table.Final.isin(["XX", "XY", "YY"])] == "none") < 0.005
    assert np.mean(table.state[(table.Type == "NTC") & (table.state != "")] == "none") > 0.95
