"""How far below the exact permutation thresholds DIRECT's are, on the same permutations.

Usage: python scripts/compare_thresholds.py CROSS TRAIT [PERMUTATIONS]
"""

import sys

import numpy as np

from scanfit import qtl

if len(sys.argv) < 3:
    sys.exit(__doc__)
cross, trait, perms = (
    qtl.read_cross(sys.argv[1]).select(skip="X"),
    sys.argv[2],
    int(sys.argv[3]) if len(sys.argv) > 3 else 1000,
)
print("| Loci | Method | 5% threshold | Less the exact one | Permutations over 0.05 LOD short |\n" + "| --- " * 5 + "|")
for loci in (2, 3):
    exact = qtl.search(cross, trait, loci=loci, method="certified", perms=perms, seed=1)
    assert exact.certified_perms == perms
    for method in ("certified", "direct", "direct-direct", "direct-sd", "direct-qn", "forward"):
        found = (
            exact if method == "certified" else qtl.search(cross, trait, loci=loci, method=method, perms=perms, seed=1)
        )
        short = np.mean(found.maxima < exact.maxima - 0.05)
        print(
            f"| {loci} | {method} | {found.threshold():.3f} | {found.threshold() - exact.threshold():+.3f} | "
            f"{short:.1%} |"
        )
