"""Formats that are not read: each is refused by name, with a way to one that is."""

import re
from pathlib import Path

from scanfit.io.source import Source
from scanfit.runtime.errors import InputError

_HEAD = 20_000  # characters; every format below shows itself in its first lines
_VIA_RQTL = 'Convert it with R/qtl: write.cross(read.cross("{format}", ...), "csv").'
_BY_PARENT = (
    "Recode its calls by parent (A, H, B), and write them as a table with the columns marker, chr and cM and then "
    "one for each individual. Give the traits with --pheno-file."
)
_FROM_R = 'Load it in R, and write the cross with R/qtl: write.cross(cross, "csv").'

_BY_TEXT = {
    r"\A##fileformat=VCF|^#CHROM\s+POS\s": f"a VCF file. {_BY_PARENT}",
    r"\Ars#?[\s,]+alleles[\s,]+chrom": f"a HapMap file. {_BY_PARENT}",
    r"^data type\s+(f2|f3|ri)\b": f"a MapMaker raw file. {_VIA_RQTL.format(format='mm')}",
    r"^\s*popt\s*=": f"a JoinMap or MapQTL locus file. {_VIA_RQTL.format(format='mapqtl')}",
    r"^#FileID\b|-filetype\s+Rcross": f"a QTL Cartographer file. {_VIA_RQTL.format(format='qtlcart')}",
    r"^\{pMMQTX|^\{pdat\b": f"a Map Manager QTX file. {_VIA_RQTL.format(format='qtx')}",
}
_BY_SUFFIX = {
    ".bcf": f"a BCF file. {_BY_PARENT}",
    ".qtx": f"a Map Manager QTX file. {_VIA_RQTL.format(format='qtx')}",
    **dict.fromkeys((".ped", ".tped", ".bed", ".bim", ".fam", ".pgen"), f"a PLINK file. {_BY_PARENT}"),
    **dict.fromkeys((".rdata", ".rda", ".rds"), f"a file of R's own. {_FROM_R}"),
}


def refuse_foreign_name(path: Path) -> None:
    if description := _BY_SUFFIX.get(path.suffix.lower()):
        raise _refusal(path.name, description)


def refuse_foreign_text(source: Source) -> None:
    for pattern, description in _BY_TEXT.items():
        if re.search(pattern, source.text[:_HEAD], re.MULTILINE | re.IGNORECASE):
            raise _refusal(source.name, description)


def _refusal(name: str, description: str) -> InputError:
    return InputError(f"scanfit does not read the format of {name}: it is {description}")
