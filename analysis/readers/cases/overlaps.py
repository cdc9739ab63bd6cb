"""Tells whether the parts of a sum overlap: by their names, or by their counts."""

import re

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.series import plain
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.errors import EpisweepError, warn

LEVEL_OF_AREAS = r"(.* )?tier|level|(area|geo\w*|region|location|place|admin\w*) ?(type|level)"
_SUBTOTAL = r"(?i)\b(sub)?(total|totale|totalt|gesamt|insgesamt)\b"
_WITHIN_CASES = r"(?i)death|dead|deceased|recover|cured|active|test|hospital|todes|genesen|décès"
_WHOLE = (
    r"(?i)national|(nation|state|country|city) ?wide|both( sexes)?|razem|ogółem|celkem|yhteensä|"
    r"toplam|всего|итого|全国|合[计計]"
)
_MOST_DAYS = 0.75  # the share on which a total agrees with its parts; on others it was revised
_MOST_PARTS = 500  # among which a subtotal is sought


def check_overlap(name: str, parts: pd.Series) -> None:
    """Refuses what surely counts twice, and warns of what may. `parts` is by day and label."""
    sizes, whole = parts.groupby(level=1).sum(), parts.groupby(level=0).sum()
    largest = str(sizes.idxmax())
    own = parts.xs(largest, level=1)
    rest = whole[own.index] - own
    # Counts of one or two can match by chance.
    is_telling = (sizes > 0).sum() > 2 and len(own) > 1 and own.max() > 2
    agrees = np.isclose(own, rest, rtol=0.02)[(own > 2) | (rest > 2)]
    is_total = is_telling and agrees.mean() >= _MOST_DAYS and (agrees.all() or agrees.sum() > 2)
    if is_total or re.fullmatch(_WHOLE, largest) or names.TOTAL.match(largest):
        raise _counts_twice(largest, name, "the others")
    if (total := total_among(list(sizes.index))) is not None:
        raise _counts_twice(total, name, "the others")
    _check_twins(name, parts)
    _check_one_breakdown(name, list(sizes.index))
    if len(sizes) <= min(len(whole), _MOST_PARTS):
        _check_subtotals(name, parts.unstack(fill_value=0)[sizes.sort_values().index])
    if re.fullmatch(LEVEL_OF_AREAS, names.words(name)):
        warn(
            f"The sum is over {names.listing(sizes.index, 5)} in {name!r}. If the areas of one lie "
            f"within those of another, choose one with {option('where')}."
        )
    elif (own >= rest).all() and len(sizes) > 2:
        warn(f"{largest!r} outweighs the rest of {name!r}. If it is their total, omit it.")
    elif is_telling and _keeps_step(own, rest):
        warn(f"{largest!r} keeps step with the rest of {name!r}. If it is their total, omit it.")


def _counts_twice(total: str, name: str, parts: str) -> EpisweepError:
    return EpisweepError(
        f"{total!r} in {name!r} is the total of {parts}, and a sum would count it twice. Choose "
        f"it alone, or list the parts, with {option('where')}."
    )


def _keeps_step(own: pd.Series, rest: pd.Series) -> bool:
    """On most days near the rest, or just half of it, as a country is above two tiers."""
    is_near, is_half = np.isclose(own, rest, rtol=0.1), np.isclose(2 * own, rest, rtol=0.005)
    is_large = (own > 20).to_numpy()
    shares = (
        [each[is_large].mean() for each in (is_near, is_half)]
        if own[is_large].nunique() > 2
        else []
    )
    return any(share >= _MOST_DAYS for share in shares)


def _check_subtotals(name: str, table: pd.DataFrame) -> None:
    """A part that is always exactly the sum of some smaller ones. The smallest comes first."""
    counts, independent = table.to_numpy(float), list[int]()
    basis = np.zeros((len(counts), 0))
    for k, column in enumerate(counts.T):
        left = column - basis @ (basis.T @ column)
        if np.abs(left).max() > 1e-7 * np.abs(column).max():
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            independent.append(k)
        elif len(np.unique(column)) >= 5 and len(independent) + 3 <= len(counts):
            weights = np.linalg.lstsq(counts[:, independent], column)[0].round(4)
            if np.isin(weights, (0, 1)).all() and weights.sum() > 1:
                within = table.columns[independent][weights == 1]
                raise _counts_twice(table.columns[k], name, names.listing(within, 5))


def total_among(labels: list[str]) -> str | None:
    """A label whose name says that it holds others: a subtotal, or cases beside their deaths."""
    totals = [label for label in labels if re.search(_SUBTOTAL, label)]
    if any(re.search(_WITHIN_CASES, label) for label in labels):
        totals += [
            label for label in labels if re.search(r"(?i)confirmed|^(cases|fälle|cas)$", label)
        ]
    return totals[0] if 0 < len(totals) < len(labels) else None


def _check_one_breakdown(name: str, labels: list[str]) -> None:
    sexes = [label for label in labels if re.fullmatch(r"(?i)(fe)?males?|(wo)?men", label)]
    if len(sexes) > 1 and (ages := [label for label in labels if re.search(r"\d", label)]):
        raise EpisweepError(
            f"{name!r} has both {sexes[0]!r} and {ages[0]!r}, so a sum would count everyone twice. "
            f"List the parts of one kind with {option('where')}."
        )


def _check_twins(name: str, parts: pd.Series) -> None:
    """One area under two names. `parts` is by day and label."""
    days, labels = (parts.index.get_level_values(level) for level in (0, 1))
    spelled = {label: names.unpunctuated(label) for label in labels.unique()}
    twice = pd.DataFrame({"day": days, "label": labels.map(spelled), "count": parts.to_numpy()})
    if (again := twice.duplicated() & (twice["count"] > 1)).any():
        alike = [k for k, v in spelled.items() if v == twice["label"][again].iloc[0]]
        raise EpisweepError(
            f"{names.listing(alike)} in {name!r} have the same count on "
            f"{plain(days[again][0])}, and a sum would count it twice. Keep one."
        )
    courses = parts.groupby(level=1).agg(
        lambda c: hash(tuple(c)) if c.nunique() > 2 < c.max() / 5 else 0
    )
    if len(same := courses[(courses != 0) & courses.duplicated(keep=False)]):
        warn(
            f"{names.listing(same.index[same == same.iloc[0]])} in {name!r} have the same counts "
            f"on every day. If they are one area, list the others with {option('where')}."
        )
