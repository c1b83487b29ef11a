"""What the four files of pooled serum measure, and the names that it goes by."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from pooled_bayes.errors import InputError

# Each file's units in serum and in lipid, as the latest cycle has them.
UNITS = {
    "PCBPOL": ("pg/g", "ng/g"),
    "BFRPOL": ("pg/g", "ng/g"),
    "PSTPOL": ("pg/g", "ng/g"),
    "DOXPOL": ("fg/g", "pg/g"),
}
DEFAULT = ("pcb153", "pbde47", "dde")


@dataclass(frozen=True)
class Analyte:
    """A chemical, and the names of its variables in the CDC's file and of its columns in ours."""

    name: str
    code: str
    file: str
    description: str
    column: str
    lipid_column: str
    # False if it was asked for only as a part of its file, which may lack it in some cycle.
    named: bool = True

    @property
    def variables(self) -> tuple[str, str, str]:
        """The serum value, the lipid-adjusted value and the flag, cut to SAS's eight letters."""
        stem = self.code[3:]
        return self.code, f"{self.code}LA"[:8], f"LBD{stem}{'LC' if len(stem) == 3 else 'C'}"


def _analyte(name: str, code: str, file: str, description: str) -> Analyte:
    return Analyte(name, f"LBC{code}", file, description, name, f"{name}_lipid")


_PCBS = (
    *(28, 44, 49, 52, 66, 74, 87, 99, 101, 105, 110, 114, 118, 123, 128, 138, 146, 149, 151),
    *(153, 156, 157, 167, 170, 172, 177, 178, 180, 183, 187, 189, 194, 195, 196, 199, 206, 209),
)
_PBDES = {17: 1, 28: 2, 47: 3, 66: 66, 85: 4, 99: 5, 100: 6, 153: 7, 154: 8, 183: 9, 209: 11}
_PESTICIDES = (
    ("hcb", "HCB", "Hexachlorobenzene"),
    ("beta_hch", "BHC", "beta-Hexachlorocyclohexane"),
    ("gamma_hch", "GHC", "gamma-Hexachlorocyclohexane"),
    ("dde", "PDE", "p,p'-DDE"),
    ("ddt", "PDT", "p,p'-DDT"),
    ("op_ddt", "ODT", "o,p'-DDT"),
    ("oxychlordane", "OXY", "Oxychlordane"),
    ("trans_nonachlor", "TNA", "trans-Nonachlor"),
    ("mirex", "MIR", "Mirex"),
)
_DIOXINS = (
    ("tcdd", "TCD", "2,3,7,8-TCDD"),
    ("pecdd", "D01", "1,2,3,7,8-PeCDD"),
    ("hxcdd123478", "D02", "1,2,3,4,7,8-HxCDD"),
    ("hxcdd123678", "D03", "1,2,3,6,7,8-HxCDD"),
    ("hxcdd123789", "D04", "1,2,3,7,8,9-HxCDD"),
    ("hpcdd", "D05", "1,2,3,4,6,7,8-HpCDD"),
    ("ocdd", "D07", "1,2,3,4,6,7,8,9-OCDD"),
    ("tcdf", "F01", "2,3,7,8-TCDF"),
    ("pecdf12378", "F02", "1,2,3,7,8-PeCDF"),
    ("pecdf23478", "F03", "2,3,4,7,8-PeCDF"),
    ("hxcdf123478", "F04", "1,2,3,4,7,8-HxCDF"),
    ("hxcdf123678", "F05", "1,2,3,6,7,8-HxCDF"),
    ("hxcdf123789", "F06", "1,2,3,7,8,9-HxCDF"),
    ("hxcdf234678", "F07", "2,3,4,6,7,8-HxCDF"),
    ("hpcdf1234678", "F08", "1,2,3,4,6,7,8-HpCDF"),
    ("hpcdf1234789", "F09", "1,2,3,4,7,8,9-HpCDF"),
    ("ocdf", "F10", "1,2,3,4,6,7,8,9-OCDF"),
    ("pcb81", "TC2", "PCB 81"),
    ("pcb126", "PCB", "PCB 126"),
    ("pcb169", "HXC", "PCB 169"),
)
ANALYTES = (
    *(_analyte(f"pcb{n}", f"{n:03}", "PCBPOL", f"PCB {n}") for n in _PCBS),
    *(_analyte(f"pbde{n}", f"BR{code}", "BFRPOL", f"PBDE {n}") for n, code in _PBDES.items()),
    _analyte("pbb153", "BB1", "BFRPOL", "PBB 153"),
    *(_analyte(name, code, "PSTPOL", text) for name, code, text in _PESTICIDES),
    *(_analyte(name, code, "DOXPOL", text) for name, code, text in _DIOXINS),
)
# The form of a code that is not listed above tells its file.
_CODES = {"PCBPOL": r"\d{3}", "BFRPOL": r"B[BR]\d\d?", "DOXPOL": r"[DF]\d\d|TC\d"}


def find_analytes(names: object) -> list[Analyte]:
    """The analytes of a name, a code, a file's name or "all", or of a list of those."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    found: dict[tuple[str, str], Analyte] = {}
    for name in names if several else [names]:  # type: ignore[attr-defined]
        for analyte in _find(name):
            if (key := (analyte.column, analyte.lipid_column)) not in found or analyte.named:
                found[key] = analyte
    if not found:
        raise InputError("The list of analytes is empty. `pb.datasets.nhanes_analytes()` has all.")
    return list(found.values())


def _find(name: object) -> list[Analyte]:
    key = _plain(name).removesuffix("lipid")
    code = key.upper()
    if code in (*UNITS, "ALL"):
        return [replace(a, named=False) for a in ANALYTES if code in (a.file, "ALL")]
    unlisted = [
        _analyte(match[0], match[1], file, match[0])
        for file, form in _CODES.items()
        if (match := re.match(f"LBC({form})", code))
    ]
    for analyte in (*ANALYTES, *unlisted):
        if code in analyte.variables[:2]:
            lipid = f"{code}_lipid" if code == analyte.code else code
            return [replace(analyte, column=analyte.code, lipid_column=lipid)]
        if key in (_plain(analyte.name), _plain(analyte.description)):
            return [analyte]
    nearest = difflib.get_close_matches(key, [analyte.name for analyte in ANALYTES], n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(
        f"NHANES pooled no analyte called {name!r}.{hint} `pb.datasets.nhanes_analytes()` lists "
        "their names and codes."
    )


def _plain(name: object) -> str:
    """Spell "PCB-028" as "pcb28" and "BDE 47" as "pbde47"."""
    text = re.sub(r"[\W_]", "", str(name).lower())
    return re.sub("^bde", "pbde", re.sub("^pcb0+", "pcb", text))
