"""The four Min models on data simulated from the Asymmetric one, which must come first; and the scratch assays."""

import logging
import os
import sys
from pathlib import Path

from min_data import FOLDER, VALUES, simulated

from scanfit import ode

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))

if __name__ == "__main__":
    import scratch_assay

    logging.disable()
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    if (shared := Path(os.environ.get("SCANFIT_DATA", ROOT.parent / "shared" / "data"))).is_dir():
        for table, (D, r) in zip(scratch_assay.tables(shared), scratch_assay.PUBLISHED, strict=True):
            ours = ode.fit(scratch_assay.PROBLEM, table, seed=seed).values
            print(f"Scratch assay: D {ours[0]:.5f} ({ours[0] / D - 1:+.1%}), r {ours[1]:.3f} ({ours[1] / r - 1:+.1%})")
    problems = [FOLDER / f"{name}.toml" for name in VALUES]
    result = ode.compare(problems, simulated("asymmetric", seed), search=ode.Search(niches=13), seed=seed)
    print(result, *result.notes, sep="\n")
    sys.exit(result.models[0] != "asymmetric")
