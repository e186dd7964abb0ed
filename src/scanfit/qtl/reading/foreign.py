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
    r"^\{pMMQTX|^\{pdat\b": f"a Map Manager QTX file. {_VIA_RQTL.format(format='qtx')}",
    r"^data type\s+outcross": "a OneMap file of an outcross, and only crosses of two inbred strains can be analysed.",
    r"\A# fjFile\b": f"a Flapjack file. {_BY_PARENT}",
    r"\A\[Header\]\W*\n\W*GSGT": f"an Illumina GenomeStudio report. {_BY_PARENT}",
    r"\A<(Marker|Numeric)>": "one of TASSEL's own. Export it as HapMap or VCF.",
    r"^\*OrderInfo:": "MapMaker's .maps file. Give the .raw file, and a table of its map with --map.",
    r"-filetype\s+(Rmap\.out|map\.inp)": "a QTL Cartographer map. Give the cross, and this file with --map.",
    r"^\s*ntrt\s*=": "MapQTL's file of traits. Give the .loc file, and this one with --pheno-file.",
}
_BY_SUFFIX = {
    ".bcf": "a BCF file. Convert it to VCF: bcftools view.",
    ".bgen": "a BGEN file. Convert it to VCF.",
    ".gds": "a GDS file. Convert it to VCF.",
    ".bip": f"a QTL IciMapping file. {_BY_PARENT}",
    ".qdf": f"a QGene file. {_BY_PARENT}",
    ".qtx": f"a Map Manager QTX file. {_VIA_RQTL.format(format='qtx')}",
    **dict.fromkeys(
        (".ped", ".tped", ".bed", ".bim", ".fam", ".pgen"), "a PLINK file. Convert it to VCF: plink --recode vcf."
    ),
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
