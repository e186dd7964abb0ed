"""Physical positions and the parents' names travel with a cross."""

import numpy as np
import pytest

from scanfit import qtl

GENO = """@type:riset
@mat:B
@pat:D
Chr\tLocus\tcM\tMb\ts1\ts2\ts3\ts4
1\tb\t10\t21.5\tB\tD\tD\tB
1\ta\t0\t3.25\tB\tD\tB\tD
2\tc\t0\t\tD\tD\tB\tB
"""


def test_they_follow_their_markers_through_sorting_storing_and_selecting(tmp_path):
    (tmp_path / "x.geno").write_text(GENO)
    qtl.prepare(tmp_path / "x.geno", tmp_path / "x.h5")
    cross = qtl.read_cross(tmp_path / "x.h5")
    np.testing.assert_array_equal(cross.positions_mb, [3.25, 21.5, np.nan])
    assert cross.parents == ("B", "D")
    assert cross.select("1").positions_mb.tolist() == [3.25, 21.5]


@pytest.mark.parametrize(("heading", "per_mb"), [("Mb", 1), ("pos (kb)", 1000), ("bp", 10**6), ("pos", 10**6)])
def test_units(tmp_path, heading, per_mb):
    path = tmp_path / "x.csv"
    path.write_text(f"marker,chr,cM,{heading},p,q,r\na,1,0,{2 * per_mb},A,B,A\nb,1,5,{9 * per_mb},A,B,B\n")
    assert qtl.read_cross(path, cross_type="dh").positions_mb.tolist() == [2, 9]
