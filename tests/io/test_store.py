import json
import shutil
from pathlib import Path

import h5py
import pytest

import scanfit
from scanfit import InputError, assay, curve, ode, qtl
from scanfit.io.output import replacing

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = sorted(FIXTURES.glob("*/*.json"))


@pytest.mark.parametrize("expected", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_released_format_open_whole(expected, tmp_path):
    result = scanfit.load(expected.with_suffix(".h5"))
    printed = result.to_dict()
    for key, value in json.loads(expected.read_text()).items():
        assert json.loads(json.dumps(printed[key]), parse_float=lambda text: pytest.approx(float(text))) == value
    panels = result.plot(tmp_path / "plot.png").axes
    ticks = [
        tick for panel in panels for axis in (panel.xaxis, panel.yaxis) for tick in axis.get_ticklabels(which="both")
    ]
    assert not any("$" in tick.get_text() for tick in ticks)


def test_a_prepared_cross_of_every_released_format_gives_its_scan():
    for folder in FIXTURES.iterdir():
        assert qtl.scan(folder / "qtl.cross.h5", "y").lod == pytest.approx(
            scanfit.load(folder / "qtl.scan.h5").lod, abs=1e-9
        )


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("format_version", 99, "too new"),
        ("format_version", 0, "too old"),
        ("format", "other", "did not write"),
    ],
)
def test_other_formats_are_told_apart(tmp_path, attribute, value, message):
    path = shutil.copy(FIXTURES / "v1" / "qtl.scan.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs[attribute] = value
    with pytest.raises(InputError, match=message):
        scanfit.load(path)


def test_a_truncated_file_is_called_damaged(tmp_path):
    (tmp_path / "cut.h5").write_bytes((FIXTURES / "v1" / "qtl.scan.h5").read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        scanfit.load(tmp_path / "cut.h5")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "table.csv").write_text("old")
    with pytest.raises(InputError, match="No space"), replacing(tmp_path / "table.csv") as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_every_kind_of_result_has_a_fixture():
    kinds = {getattr(getattr(job, name), "kind", None) for job in (assay, curve, ode, qtl) for name in job.__all__}
    assert kinds - {None} == {scanfit.load(path.with_suffix(".h5")).kind for path in STORED}


def test_show_writes_the_table_of_qtl_that_the_run_wrote(cli, tmp_path):
    stored, written, shown = (tmp_path / name for name in ("scan.h5", "written.csv", "shown.csv"))
    cli("qtl", "scan", FIXTURES / "v1" / "qtl.cross.h5", "--pheno", "y", "--out", stored, "--table", written)
    cli("show", stored, "--table", shown)
    assert shown.read_text() == written.read_text() != ""
    assert "no table of QTL" in cli.refuses("show", FIXTURES / "v1" / "curve.fit.h5", "--table", shown)
