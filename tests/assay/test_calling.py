import h5py
import numpy as np
import pandas as pd
import pytest

from scanfit import InputError, assay

XY = ("X", "Y")


def call(data, channels=XY, **options):
    return assay.call(data, channels, bootstrap=100, seed=1, **options)


@pytest.mark.parametrize("seed", range(3))
def test_field_samples_are_called_right_at_any_scale(seed):
    truth = assay.simulate(wells=1000, seed=seed)
    result = call(truth.to_frame())
    assert np.mean(result.states == truth.states) >= 0.95
    assert np.array_equal(call(truth.to_frame()[["X", "Y"]] / 4096).states, result.states)
    assert (
        result.confidence[result.states == truth.states].mean()
        > result.confidence[result.states != truth.states].mean()
    )
    assert result.total_confidence[0] == pytest.approx(result.confidence.mean())


def test_the_three_sd_rule_uses_the_marked_blanks():
    truth = assay.simulate(wells=500, blanks=30, seed=1)
    result = call(truth.to_frame(), layout=assay.Layout(blanks="blank"))
    blanks = truth.readings[truth.blank]
    above = truth.readings > blanks.mean(axis=0) + 3 * blanks.std(axis=0, ddof=1)
    assert list(result.states_3sd) == [("none", "first", "second", "mixed")[k] for k in above @ [1, 2]]


def test_a_marker_without_clusters_fails_alone():
    good = assay.simulate(wells=300, seed=1).to_frame().assign(marker="good")
    rng = np.random.default_rng(1)
    cloud = pd.DataFrame({"X": rng.lognormal(5, 0.4, 300), "Y": rng.lognormal(5, 0.4, 300), "marker": "cloud"})
    table = pd.concat([good, cloud], ignore_index=True)
    table.loc[0, "X"] = np.nan
    result = call(table, by="marker")
    assert {name for name, problem in zip(result.groups, result.problems, strict=True) if problem} == {"cloud"}
    assert list(np.flatnonzero(result.states != "")) == list(range(1, 300))


def test_hdf5_and_luminex_input_give_the_calls_of_the_table(tmp_path):
    table = assay.simulate(wells=200, seed=1).to_frame()[["X", "Y"]].round()
    with h5py.File(tmp_path / "plate.h5", "w") as file:
        file["wells"] = table.to_records(index=False)
    rows = "".join(f'"{i}(1,A{i})","Same","{x}","{y}","90"\n' for i, x, y in table.itertuples())
    head = '"Location","Sample","X","Y","Total Events"\n'
    (tmp_path / "run.csv").write_text(
        f'"Program","xPONENT"\n\n"DataType:","Count"\n{head}"1(1,A1)","Same","4","5","9"\n\n'
        f'"DataType:","Median"\n{head}{rows}\n"-- CRC --"\n'
    )
    for name in ("plate.h5", "run.csv"):
        assert np.array_equal(call(tmp_path / name).states, call(table).states)
    with pytest.raises(InputError, match="Net MFI"):
        call(tmp_path / "run.csv", layout=assay.Layout(dataset="Net MFI"))


@pytest.mark.parametrize("blanks", [None, "Call=NTC"])
def test_kasp_calls_agree_with_the_service(shared, blanks):
    table = call(shared / "assay" / "kasp_beta_carotene.csv", by="SNPID", layout=assay.Layout(blanks=blanks)).to_frame()
    for marker, wells in table.groupby("SNPID"):
        if marker == "snpSB00800":
            assert (wells.state == "").all()
            continue
        wells = wells[wells.Call.str.contains(":")]
        for name, own in wells.groupby("Call"):
            side = "first" if own.X.astype(float).median() > own.Y.astype(float).median() else "second"
            assert np.mean(own.state == (side if len(set(name.split(":"))) == 1 else "mixed")) >= 0.97


def test_real_exports_are_read(shared):
    luminex = call(shared / "assay" / "luminex_xponent_export.csv", ("167F", "200R"))
    assert luminex.wells.readings[:2].tolist() == [[1943, 78], [87.5, 85.5]]
    kasp = call(shared / "assay" / "kasp_lgc_export_Genotyping_141.010_01.csv", by="SNPID")
    assert kasp.wells.readings[0].tolist() == [2.25497, 0.91709]


def test_a_stray_bright_well_is_flagged_and_changes_no_call():
    x, y = assay.simulate(wells=96, seed=1).readings.T
    result = call({"X": np.append(x, 100 * x.max()), "Y": np.append(y, 100)})
    assert list(result.states) == [*call({"X": x, "Y": y}).states, ""]
    assert "brighter" in result.wells.flags[-1]


@pytest.mark.parametrize("wells", [24, 96])
def test_rare_positives_are_no_strays(wells):
    for seed in range(10):
        x, y = 100 * np.random.default_rng(seed).lognormal(0, 0.3, (2, wells))
        x[0] = 8000
        assert "brighter" not in call({"X": x, "Y": y}).wells.flags[0]
