"""Matches and lists the names of columns and labels."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from episweep.errors import EpisweepError

# Words for what a column holds, as `bare` spells them. They only add to what the values show.
DATE = "date|dates|datum|data|fecha|dato"
DAY = "day|days|tag|jour|dia|giorno|dag"
WEEK = (
    "week|woche|semaine|semana|settimana|veck[ao]|uke|kw$|"
    "viikko|tydzien|tyden|minggu|^wk$|недел[яи]|週|周"
)
MONTH = "month|monat|mois|mes|mese|maand|manad"
QUARTER = "quarter|quartal|trimestre|kwartaal|kvartal"
YEAR = "year|jahr|annee|ano|anno|jaar|ar|vuosi|rok|tahun|yr|год|年"
FIRST_DAY = (
    r"\b(start\w*|begin\w*|commenc\w*|from|first|w c|wc|week of$|von|debut|inicio|inizio)\b|"
    r"weekstart|beginn|anfang"
)
LAST_DAY = (
    r"\b(end|ends|ending|ended|to|until|last day|w e|bis|fin|fine)\b|weekend(ing|date)|ende\b"
)
PLACE = "region|state|countr|provin|county|location|area|district|land$|kreis|city|place|^dep$"
TOTAL = re.compile(
    r"(?i)(grand |sub)?(tota(l|le|lt|al|ux)|sum|summe|summa|gesamt|insgesamt|all|alle|overall"
    r"|tous|todos|ensemble|world)(\b|_)"
)


def bare(name: str) -> str:
    """The name in lower case and without accents."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def matching(wanted: str, known: Iterable[str]) -> list[str]:
    """The name itself; else those that differ in case, accents or spacing; else in punctuation."""
    known, key = list(known), _loose(wanted)
    if wanted in known:
        return [wanted]
    return [name for name in known if _loose(name) == key] or alike(wanted, known)


def alike(wanted: str, known: Iterable[str]) -> list[str]:
    key = unpunctuated(wanted)
    return [name for name in known if unpunctuated(name) == key]


def differ_in_letters_only(one: str, other: str) -> bool:
    """Whether two names differ only in case, accents or spacing."""
    return _loose(one) == _loose(other)


def unpunctuated(name: str) -> str:
    """Between digits a mark has a meaning, and so have those of <5, 65+ and HIV-."""
    stray = r"""[.,;:!*†‡#"'`´“”()\[\]\u200b\ufeff]+(?!\d)|(?<=[^\W\d])[-–/.,](?=[\w ])"""
    return " ".join(re.sub(stray, " ", _loose(name)).split()) or name


def words(name: str) -> str:
    """A column's name as plain words: `case id` for CaseID or case_id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.sub(r"[\W_]", " ", bare(spaced)).split())


def last_part(name: str) -> str:
    """The last part of a nested name, such as attributes.date."""
    return bare(name).split(".")[-1]


def is_place(name: str) -> bool:
    return bool(re.search(PLACE, bare(name)))


def _loose(name: str) -> str:
    return " ".join(bare(name).replace("_", " ").replace("’", "'").split())


def option(name: str, value: str | None = None) -> str:
    """An option as a message names it, for Python, fit files and the command line at once."""
    flag = "--" + name.replace("_", "-")
    return f"{name}={value!r} ({flag} {value})" if value else f"{name}= ({flag})"


def listing(names: Iterable[str], most: int = 30) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more


def missing(kind: str, name: str, known: Iterable[str]) -> EpisweepError:
    """Unlike `errors.unknown`, this keeps short: a file may hold thousands of labels."""
    known = list(known)
    longer = [
        each for each in known[:5000] if f" {unpunctuated(name)} " in f" {unpunctuated(each)} "
    ]
    close = longer or difflib.get_close_matches(name, known[:5000], n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    choice = f" Choose from: {listing(known)}." if known else " The file has none."
    garbled = "" if name.isascii() else " If these look garbled, give encoding= (--encoding)."
    return EpisweepError(f"Unknown {kind} {name!r}.{guess}{choice}{garbled}")
