"""Sale conditions, which reach the engine as TAQ's letters."""

from __future__ import annotations

import re

from streamfilter.feeds.feed import Bits, Codes

# TAQ gives a trade at most one code of each: settlement, exemption, timing and detail.
_PLACES = ("@CNRY", "FO456789", "LTUZ", "ABDEGHIKMPQSVWX123")
# Prints that are out of sequence, averaged, specially settled or official repeats.
OFF_MARKET = "CGHMNPQRUVWZ479"
# How Alpaca, Polygon and Daily TAQ name the tapes of the Consolidated Tape Association.
CTA_TAPES = {"tape": ("a", "b", "1", "2"), "source": ("c",)}

# The keys are hexadecimal, as in the files.
QUANTCONNECT = Bits(
    {1 << bit: letter for bit, letter in enumerate("@CNRYFO654TL1TZSABVDWXHKMPQ_E__I") if letter != "_"},
    base=16,
)
POLYGON = {
    str(code): letter.strip("_")
    for first, letters in {
        0: "@AWEBG_C6X",
        10: "4DTUFMQO56",
        20: "NHPKKO_15R",
        30: "LLZZSVYI9",
        41: "_",
        52: "V7",
        55: "_",
        57: "____",  # restrictions on short sales
    }.items()
    for code, letter in enumerate(letters, first)
}


def listed(text: str) -> list[str]:
    """Return the items of a list as any language prints it, such as `['@', 'F']` or `14,41`."""
    return re.findall(r"[^\s,;|'\"\[\](){}]+", re.sub(r"(?<=\d)\.0\b", "", text))


def is_taq(text: str) -> bool:
    """Whether these can be the letters of one trade."""
    letters = "".join(listed(text)).replace("*", "")
    places = [place for letter in letters for place in _PLACES if letter in place]
    return len(set(places)) == len(letters)


def as_taq(text: str, codes: Codes[str] | None) -> tuple[str, list[str]]:
    """Return a trade's conditions as TAQ's letters, and those of its codes that are unknown."""
    if codes is None:
        return (text if re.fullmatch(r"[\w@* ]{0,4}", text) else "".join(listed(text))), []
    if isinstance(codes, Bits):
        letters, unknown = codes.all(text), []
    else:
        letters = [codes.get(code, "") for code in listed(text)]
        unknown = [code for code in listed(text) if code not in codes]
    # The engine takes more than four letters for words, so a regular sale's mark gives way.
    joined = "".join(dict.fromkeys(letters))
    return (joined if len(joined) <= len(_PLACES) else joined.replace("@", "")[: len(_PLACES)]), unknown
