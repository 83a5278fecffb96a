"""Formats that are known and not read, so that a refusal can name them."""

import re
from pathlib import Path

from streamsolve._errors import StreamsolveError


def _unread(name: str, reader: str) -> str:
    return (
        f"{name}, which is no format that streamsolve reads. Load it with {reader}, and solve "
        "that or save it as Parquet or .npz"
    )


_SIGNATURES = {
    rb"FEA1": "in the first version of Feather. Save it again with to_feather",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or pipe it in with zstdcat",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it, or pipe it in with lz4cat",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "an archive (tar, 7z or RAR). Unpack it",
    rb"SQLite format|.{8}DUCK.\0": "a database. Export the table as CSV",
    rb"\x80[\x04\x05]\x95": "a pickle, which could run code. Save the arrays with numpy.savez",
    rb"version https://git-lfs": "only a Git LFS pointer. Fetch the data with git lfs pull",
    rb"\s*(?i:<!DOCTYPE html|<html)": "a web page. Give the address of the data file itself",
    rb"SIMPLE  = ": _unread("FITS", "Astropy"),
    rb"#ASDF ": _unread("ASDF", "asdf"),
    rb"root\0": _unread("a ROOT file", "uproot"),
    rb"\x0e\x03\x13\x01": _unread("HDF4", "pyhdf"),
    rb"GRIB.{3}[\x01\x02]": _unread("GRIB", "cfgrib"),
    rb"TDSm.\0": _unread("TDMS", "npTDMS"),
    rb"ORC[\x00-\x08\x0a\x11].*[\0-\x08]": _unread("ORC", "pandas.read_orc"),
    rb"Obj\x01": _unread("Avro", "fastavro"),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": _unread("a Stata file", "pandas.read_stata"),
    rb"\$FL[23]@": _unread("an SPSS file", "pandas.read_spss"),
    rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60": _unread("a SAS file", "pandas.read_sas"),
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": _unread("R's own format", "pyreadr"),
    rb"II\*\0|MM\0\*|\x89PNG|\xff\xd8\xff": _unread("a picture", "imageio"),
    rb"%PDF-": "a PDF document. Export the table as CSV",
}
_FOLDERS = {"metadata/*.metadata.json": "an Iceberg table", ".hoodie": "a Hudi table"}


def refuse_file(label: str, head: bytes) -> None:
    for signature, what in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            raise StreamsolveError(f"{label} is {what}.")


def refuse_folder(label: str, folder: Path) -> None:
    """These keep replaced Parquet files beside those that count."""
    for pattern, what in _FOLDERS.items():
        if any(folder.glob(pattern)):
            raise StreamsolveError(f"{label} is {_unread(what, 'its own library')}.")
