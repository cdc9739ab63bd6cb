"""Picks one series out of a table: one count a day, never an unasked sum."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.formats import Table
from episweep.analysis.readers.cases.layout import Layout, column_named, required_column
from episweep.analysis.readers.cases.line_lists import cases_among, identifier, refuse_line_list
from episweep.analysis.readers.cases.options import Options
from episweep.analysis.readers.cases.overlaps import total_among
from episweep.analysis.readers.cases.reshaping import hub_counts
from episweep.analysis.readers.cases.series import plain
from episweep.analysis.readers.cases.sums import Reports
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.analysis.readers.tables.numbers import is_gap, is_number, parse_counts
from episweep.errors import EpisweepError, warn


class SeveralSeries(EpisweepError):
    """The options leave more than one series."""


@dataclass(frozen=True)
class Selection:
    """The rows that remain, and the labels by which they were chosen."""

    table: Table
    layout: Layout
    options: Options
    rows: pd.DataFrame
    chosen: dict[str, list[str]] = field(default_factory=dict)

    def where(self, column: str, wanted: list[str]) -> "Selection":
        known = self.rows[column].unique().tolist()
        labels = []
        for label in wanted:
            if not (found := names.matching(label, known)):
                raise names.missing(f"label in {column!r}:", label, known)
            others = [name for name in names.alike(label, known) if name not in found]
            labels += found + self._other_spellings(column, label, found, others)
        rows = self.rows[self.rows[column].isin(labels)]
        return replace(self, rows=rows, chosen={**self.chosen, column: labels})

    def _other_spellings(
        self, column: str, label: str, found: list[str], others: list[str]
    ) -> list[str]:
        """Spellings of a label with stray punctuation, if they fill days that the label lacks."""
        stray = [name for name in others if not names.differ_in_letters_only(name, found[0])]
        if stray and not self.layout.wide and not self.options.count_rows:
            own, theirs = (self.rows.index[self.rows[column].isin(each)] for each in (found, stray))
            stray = [] if self.layout.days[theirs].isin(self.layout.days[own]).any() else stray
        elif self.layout.wide:
            stray = []
        if stray:
            warn(f"The rows of {names.listing(stray)} are read as those of {label!r}.")
        if left := [name for name in others if name not in stray]:
            warn(f"Read the rows of {label!r}, but not those of {names.listing(left)}.")
        return stray

    def labelled(self, label: str) -> "Selection | None":
        """The rows with this label, in whichever column holds it."""
        columns = self.layout.labels
        if is_number(label):  # a code, so not in the columns of times or the chosen counts
            skipped = [*self.layout.time_columns, self.options.column]
            columns = [name for name in self.rows if name not in skipped and self._has_codes(name)]
        found = [
            self.where(name, [label])
            for name in columns
            if names.matching(label, self.rows[name].unique().tolist())
        ]
        if any(not other.rows.index.equals(found[0].rows.index) for other in found):
            holders = [list(other.chosen)[-1] for other in found]
            raise EpisweepError(
                f"{label!r} marks different rows in {names.listing(holders)}. Choose one, as in "
                f"where={{{holders[0]!r}: {label!r}}} (--where COLUMN=LABEL)."
            )
        return found[0] if found else None

    def _has_codes(self, name: str) -> bool:
        """A count may happen to equal a code."""
        if name not in self.layout.counts or self.options.count_rows or names.is_place(name):
            return True
        days = self.layout.days[self.rows.index]
        return days.nunique() < 2 or self.rows[name].nunique() <= 1.25 * days.value_counts().max()

    def known_labels(self) -> list[str]:
        return [label for name in self.layout.labels for label in self.rows[name].unique() if label]

    def series(self, wanted: str | None, within: str | None = None) -> tuple[pd.Series, dict]:
        """The counts that a column or a label names, NaN where blank, and facts about them.

        If `wanted` is a label, `within` is the column of counts.
        """
        selection, column = self._in_region(wanted, within)
        if self.options.count_rows:
            selection = replace(selection, rows=cases_among(selection.rows, self.layout))
        elif column and (wanted or not self.options.region or selection.chosen != self.chosen):
            refuse_line_list(self.rows, self.layout, column, named=bool(wanted))
        points = selection._points(column)
        if not self.options.count_rows:
            points, selection = selection._one_a_day(points, column)
        if self.options.missing == "zero" and self.options.sum_over:
            reports = Reports(points, selection.rows, self.layout, column)
            points = reports.with_totals_held(self.options.new or self.options.cumulative)
        values = points.groupby("day")["count"].sum(min_count=1, skipna=not self.options.sum_over)
        facts = {"column": column, "rows": selection.chosen}
        return values.rename(wanted or column or self.options.region or "cases"), facts

    def _in_region(self, wanted: str | None, within: str | None) -> tuple["Selection", str | None]:
        selection, region, columns = self, self.options.region, list(self.rows)
        if region is not None:
            if found := self.labelled(region):
                selection = found
            else:
                # Regions may be columns: Stockholm, Cases_Liberia, Italy.confirmed.
                spellings = [f"{wanted} {region}", f"{region} {wanted}", f"{region}.{wanted}"]
                for spelling in spellings if wanted else []:
                    if column := column_named(spelling, columns):
                        return self, column
                within = column_named(region, self.layout.counts)
                if not within:
                    raise names.missing("region", region, self.known_labels() or self.layout.counts)
                if wanted and column_named(wanted, columns) not in (None, within):
                    raise EpisweepError(f"{region!r} and {wanted!r} are both columns. Give one.")
        if wanted is not None:
            if not self.layout.wide and (column := column_named(wanted, columns)):
                if column in self.layout.time_columns:
                    raise EpisweepError(f"{column!r} holds the time. Choose a column of counts.")
                return selection, column
            if is_number(wanted) or not (found := selection.labelled(wanted)):
                raise names.missing("column", wanted, self.layout.counts or self.known_labels())
            selection = found
        if self.layout.wide or self.options.count_rows:
            return selection, None
        if within:
            return selection, required_column("count", within, self.rows)
        return selection, selection._only_count()

    def _only_count(self) -> str:
        used = [*self.chosen, *self.options.sum_over]
        counts = [name for name in self.layout.counts if not names.matching(name, used)]
        if len(counts) == 1:
            return counts[0]
        if (of_a_hub := hub_counts(list(self.rows))) in counts:
            return of_a_hub
        refuse_line_list(self.rows, self.layout, None, named=False)
        problem = "several columns of numbers" if counts else "no column of numbers"
        raise EpisweepError(
            f"The file has {problem}. Choose one with {option('column')}: "
            f"{names.listing(counts or list(self.rows))}."
        )

    def _points(self, column: str | None) -> pd.DataFrame:
        """The day and count of each cell, indexed by its row."""
        layout, rows = self.layout, self.rows
        if layout.wide:
            cells = rows[layout.time_columns].to_numpy()
            index = rows.index.repeat(cells.shape[1])
            texts = pd.Series(cells.ravel(), index, dtype=str, name="the table")
            days = pd.Series(np.tile(layout.days, len(rows)), index)
            if layout.days.hasnans:
                bad = layout.days.index[layout.days.isna()][0]
                raise EpisweepError(f"The header {bad!r} is not a date ({layout.date_order}).")
        else:
            texts = rows[column] if column else pd.Series("1", rows.index, dtype=str)
            days = layout.days.loc[rows.index]
            undated = days.isna()
            if undated.any():
                self._check_undated(texts[undated & (texts != "")], len(rows))
                texts, days = texts[~undated], days[~undated]
        counts = parse_counts(texts, self.options.decimal, self.table.separator, layout.sample)
        return pd.DataFrame({"day": days, "count": counts})

    def _check_undated(self, counts: pd.Series, among: int) -> None:
        """Footnotes and totals have no day. Any other count without one must not just vanish."""
        rows = self.rows.loc[counts.index[[is_number(count) for count in counts]]]
        for name in [self.layout.time_columns[0], *self.layout.labels[:2]]:
            is_total = rows[name].str.match(names.TOTAL)
            is_time = name in self.layout.time_columns
            rows = rows[~(is_total & (is_time | (rows[self.layout.time_columns[0]] == "")))]
        if rows.empty:
            return
        times = rows[self.layout.time_columns].apply(" ".join, axis=1).str.strip()
        wrong = times[times.str.contains("[1-9]")]  # 0000-00-00 is a database's blank
        # Many blanks may be merged cells, but not in a line list, and NA says what it means.
        is_meant = self.options.count_rows or all(time and is_gap(time) for time in times.unique())
        is_meant = is_meant or bool(identifier(self.rows, self.layout.labels))
        if len(wrong) or (len(rows) > max(2, among / 4) and not is_meant):
            row, time = next((wrong if len(wrong) else times).items())
            if self.layout.date_order in ("weeks", "mmwr") and re.search(r"53$|\b53\b", time):
                raise EpisweepError(
                    f"Row {row}: {time[:60]!r} is a week 53, which that year lacks. If it is the "
                    f"last week of the year before, write that year. Or see {option('date_order')}."
                )
            raise EpisweepError(
                f"Row {row}: {time[:60]!r} in {self.layout.time_columns[0]!r} is not a time like "
                f"the others ({self.layout.date_order}). Correct it, or see {option('date_order')}."
            )
        what = "Rows" if self.options.count_rows else "Counts"
        warn(
            f"{what} without a date are left out: {len(rows):,}, "
            f"the first in row {rows.index[0]} ({times.iloc[0][:60]!r})."
        )

    def _one_a_day(
        self, points: pd.DataFrame, column: str | None
    ) -> tuple[pd.DataFrame, "Selection"]:
        reports = Reports(points, self.rows, self.layout, column, self.options.missing == "zero")
        cumulative = self.options.cumulative
        if self.options.sum_over == ["*"]:
            return reports.summed(["*"], cumulative), self
        summed = [required_column("sum_over", name, self.rows) for name in self.options.sum_over]
        filled = points if summed else points.dropna()
        keys = self.rows.loc[filled.index, summed].set_axis(range(len(summed)), axis=1)
        repeated = keys.assign(day=filled["day"].to_numpy()).duplicated(keep=False).to_numpy()
        if not repeated.any():
            self._check_one_place(filled, summed)
            return reports.summed(summed, cumulative), self
        if summed and (fewer := reports.without_copies()) is not reports:
            return replace(self, rows=fewer.rows)._one_a_day(fewer.points, column)
        twins = self.rows.loc[filled.index[repeated].unique()].duplicated()
        if twins.any() and not summed:
            single = replace(self, rows=self.rows.drop(twins.index[twins]))
            settled = single._one_a_day(points.drop(twins.index[twins]), column)
            warn(
                f"Rows that repeat another exactly count once: {twins.sum():,}, the first in row "
                f"{twins.idxmax()}. If they are further cases, give {option('sum_over', '*')}."
            )
            return settled
        is_one_series = set(reports.parts) <= set(summed)
        if is_one_series and (last := reports.latest(cumulative, adding=False)) is not reports:
            return self._one_a_day(last.points, column)
        clashing = filled[repeated]
        splitting = self._splitting(clashing, summed)
        if self.options.region and splitting and not summed:
            name = splitting[0]
            sizes = filled["count"].groupby(self.rows.loc[filled.index, name].to_numpy()).sum()
            if sizes.idxmax() == "" and names.is_place(name):
                whole = self.where(name, [""])
                warn(
                    f"Read the row of {self.options.region} that has no {name}, without "
                    f"{names.listing(sizes.index.drop(''), 5)}. See {option('sum_over')}."
                )
                return whole._one_a_day(points[points.index.isin(whole.rows.index)], column)
        if splitting:
            raise self._several(splitting)
        day = clashing["day"].iloc[0]
        rows = ", ".join(map(str, clashing.index[clashing["day"] == day][:5]))
        cure = (
            f"choose rows with {option('where')}, or if they are separate cases, add them all "
            f"up with {option('sum_over', '*')}"
        )
        if reports.are_levels:
            cure = f"or choose rows with {option('where')}"
        elif reports.could_be_totals():
            cure = (
                "or say what they are: cumulative=True (--cumulative) keeps the last running total"
            )
        raise EpisweepError(
            f"There are several counts for {plain(day)}, in rows {rows}. Keep one, {cure}."
        )

    def _splitting(self, clashing: pd.DataFrame, summed: list[str]) -> list[str]:
        """The columns that tell the rows of one day apart: labels, then codes."""
        clashing = clashing.head(100_000)
        rows = self.rows.loc[clashing.index]
        groups = [clashing["day"].to_numpy(), *(rows[name].to_numpy() for name in summed)]

        def splits(name: str) -> bool:
            return rows[name].groupby(groups).nunique().max() > 1

        labels = [name for name in self.layout.labels if splits(name)]
        days = clashing["day"].nunique()
        codes = [name for name in self.layout.counts if rows[name].nunique() * days <= len(rows)]
        found = labels or [name for name in codes if days > 1 and splits(name)]
        # Free text, such as a checksum, is of no use for choosing.
        return [name for name in found if rows[name].nunique() < len(rows)] or found

    def _several(self, columns: list[str]) -> EpisweepError:
        lists = "; ".join(
            f"{name!r} has {names.listing(self.rows[name].unique())}" for name in columns[:3]
        )
        labels = [self.rows[name].unique().tolist() for name in columns[:3]]
        overlap = any(total_among(each) or any(map(names.TOTAL.fullmatch, each)) for each in labels)
        adding = "" if overlap else f", or add them up with {option('sum_over')}"
        return SeveralSeries(
            f"The file holds several series: {lists}. Choose one with {option('region')} or "
            f"{option('where')}{adding}."
        )

    def _check_one_place(self, points: pd.DataFrame, summed: list[str]) -> None:
        """Regions whose dates do not overlap would otherwise be joined into one curve."""
        if summed or self.options.region:
            return
        for name in self.layout.labels:
            if name not in self.chosen and re.search(f"{names.PLACE}|^key", names.bare(name)):
                labels = self.rows.loc[points.index.unique(), name]
                if labels[labels != ""].nunique() > 1:
                    raise self._several([name])
