"""Names the files that hold no table, and says how to get one from them."""

import re
import zipfile
from contextlib import suppress

from gateway.signals.files import DAMAGE, LogFile

_UNPACK = "Unpack it, and give what is inside. gz, bz2, xz and zip are read as they are"
BY_START = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"BIO-LOGIC MODULAR": "a binary BioLogic file (.mpr). Export it as text from EC-Lab or BT-Lab",
    rb"....Standard (Jet|ACE) DB": "a binary Arbin file (.res), or other Access database. Export it as text",
    rb"NEWARE": "a binary Neware file (.nda). Export it as text or .xlsx from BTSDA",
    rb"MATLAB": "a MATLAB file (.mat). Save its time, current and voltages as CSV, with writetable",
    rb"\x89HDF": "an HDF5 file. Export its time, current and voltages as CSV",
    rb"SQLite format": "an SQLite database. Export the table of readings as CSV",
    rb"\x93NUMPY": "a NumPy array. Save it as CSV, with a header",
    rb"ULog\x01": "a PX4 log (.ulg). Export its battery_status as CSV, with ulog2csv",
    rb"%PDF": "a PDF document. Export the readings as CSV from the program that made it",
    rb"\x89PNG|\xff\xd8\xff": "a picture. Export the readings as CSV from the program that shows them",
    rb"7z\xbc\xaf": f"a 7z archive. {_UNPACK}",
    rb"Rar!": f"a RAR archive. {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"a Zstandard archive. {_UNPACK}",
    rb".{257}ustar": f"a tar archive. {_UNPACK}",
    rb"version https://git-lfs": "a Git LFS pointer, and not the data. Fetch that with git lfs pull",
    rb"(?i:\s*<(!doctype html|html))": "a web page. If it came from a download link, fetch the raw file",
    rb"\s*<\?xml": "an XML document. Export the readings as CSV",
}
BY_MEMBER = {
    r".*\.ndc": "a binary Neware file (.ndax). Export it as text or .xlsx from BTSDA",
    r"mimetype": "an OpenDocument file. Save it as .xlsx or CSV",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
MOST_CONTROL_SHARE = 0.03
"""Text has none of those bytes, and packed or raw numbers have about a tenth."""


def foreign_kind(file: LogFile) -> str | None:
    """What the file is and what to do, if it is known to hold no table. It must not be open."""
    with file:
        start = file.binary.peek(2048)[:2048].removeprefix(b"\xef\xbb\xbf")
        if start.startswith(b"PK"):
            with suppress(*DAMAGE), zipfile.ZipFile(file.binary) as archive:
                names = archive.namelist()
                fitting = (
                    kind for own, kind in BY_MEMBER.items() if any(re.fullmatch(own, n) for n in names)
                )
                return next(fitting, None)
            return None
    for signature, kind in BY_START.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    is_table = start.startswith((b"PAR1", b"\xff\xfe", b"\xfe\xff"))
    if not is_table and len(_CONTROL.findall(start)) > MOST_CONTROL_SHARE * len(start):
        return "a binary file of an unknown kind. Export it as text from the program that made it"
    return None
