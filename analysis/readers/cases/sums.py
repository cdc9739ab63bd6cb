"""Adds up the rows of a day, and sees to it that nothing counts twice."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from episweep.analysis.readers.cases.dates import CLOCK, seconds_of_day
from episweep.analysis.readers.cases.layout import Layout, is_code
from episweep.analysis.readers.cases.overlaps import LEVEL_OF_AREAS, check_overlap
from episweep.analysis.readers.cases.series import (
    SURELY_CUMULATIVE,
    is_named_total,
    looks_cumulative,
    plain,
)
from episweep.analysis.readers.tables import names
from episweep.analysis.readers.tables.names import option
from episweep.errors import EpisweepError, warn

_TIER = rf"{LEVEL_OF_AREAS}|type|kind|(.* )?(code|id|fips)"
_LEVEL = r"active|current|prevalen|occup|in hospital|icu"
_TIME_OF_DAY = rf"{CLOCK}|morning|noon|afternoon|evening|night|[ap]\.?m\.?"


@dataclass(frozen=True)
class Reports:
    """The `day` and `count` of each cell, indexed by its row among `rows`."""

    points: pd.DataFrame
    rows: pd.DataFrame
    layout: Layout
    column: str | None
    omitted_are_zero: bool = False

    @cached_property
    def parts(self) -> list[str]:
        """The labels and codes that tell series apart, and not single reports, as a remark does."""
        rows, layout = self.rows, self.layout
        if layout.wide:
            return layout.labels
        days = self.points["day"].nunique()
        labels = [
            name
            for name in layout.labels
            if not rows[name].head(20).str.fullmatch(_TIME_OF_DAY).all()
            and (days < 2 or 2 * rows[name].nunique() <= len(rows) or names.is_place(name))
        ]
        labelled = rows.loc[self.points.index, labels].assign(_day=self.points["day"])
        numbers = layout.counts if labelled.duplicated().any() else []
        codes = [n for n in numbers if n != self.column and is_code(rows[n], self.points["day"])]
        return [name for name in labels + codes if rows[name].nunique() > 1]

    def summed(self, over: list[str], cumulative: bool | None) -> pd.DataFrame:
        """The points to add up, over these columns or "*"."""
        if not over or not self.points["day"].duplicated().any():
            return self.points
        reports = self
        if not set(over) <= set(self.parts):
            reports = self.without_copies().latest(cumulative, adding=True)
        reports = reports._without_second_tiers()
        for name in self.parts if over == ["*"] else over:
            reports._check_parts(name)
        return reports.points

    def without_copies(self) -> "Reports":
        """In a table of one row for each part and day, a second such row is a slip."""
        if not self._is_panel:
            return self
        copies = self.rows.index[self.rows.duplicated()].intersection(self.points.index)
        if len(copies):
            warn(f"Rows that repeat another count once: {len(copies):,}, as row {copies[0]} does.")
            return replace(self, points=self.points.drop(copies), rows=self.rows.drop(copies))
        return self

    def latest(self, cumulative: bool | None, adding: bool) -> "Reports":
        """Keep the last of several running totals of one day."""
        table = self._table.dropna(subset="count")
        repeated = table.duplicated(["part", "day"], keep=False)
        if not repeated.any():
            return self
        if cumulative is False or not self._are_totals(ordered := self._in_time(table), cumulative):
            if adding:
                self._refuse_listed_twice(table, repeated)
            if adding and cumulative is None and self.could_be_totals():
                warn(
                    "The counts that are added up rise throughout. If they are running totals, "
                    "cumulative=True (--cumulative) keeps the last of each day instead."
                )
            return self
        last = ordered.drop_duplicates(["part", "day"], keep="last")
        warn(
            f"Some days have several reports, first {plain(table['day'][repeated].min())}, "
            "and the last of each is kept. If they are separate counts, add them up with "
            f"cumulative=False (--not-cumulative) and {option('sum_over', '*')}."
        )
        return replace(self, points=last[["day", "count"]])

    def with_totals_held(self, cumulative: bool | None) -> pd.DataFrame:
        """On a day that a part omits, its running total is what it was."""
        counts = self._table.fillna({"count": np.inf}).groupby(["day", "part"])["count"].sum()
        table = counts.unstack()
        if cumulative is None:
            rising = all(
                looks_cumulative(table[k].dropna()) for k in table if table[k].nunique() > 1
            )
            named = is_named_total(self.column or "")
            cumulative = rising and (len(table) >= SURELY_CUMULATIVE if named is None else named)
        if not cumulative:
            return self.points
        held = table.ffill().sum(axis=1).replace(np.inf, np.nan)
        return pd.DataFrame({"day": held.index, "count": held.to_numpy()})

    @property
    def are_levels(self) -> bool:
        """Whether the counts are of people who are ill at the time, and so not to be added up."""
        return bool(re.search(_LEVEL, names.words(self.column or "")))

    def could_be_totals(self) -> bool:
        return self._rise(self._in_time(self._table.dropna(subset="count")))

    @cached_property
    def _table(self) -> pd.DataFrame:
        keys = self.rows.loc[self.points.index, self.parts]
        part = keys.groupby(self.parts, sort=False).ngroup().to_numpy() if self.parts else 0
        return self.points.assign(part=part)

    @cached_property
    def _is_panel(self) -> bool:
        """Whether most parts have just one row on most days, and the rows are not single cases."""
        sizes = self._table.groupby(["part", "day"]).size()
        cells = self._table["part"].nunique() * self._table["day"].nunique()
        is_regular = (sizes == 1).sum() >= cells / 2 and len(sizes) >= 0.8 * cells
        return bool(self.parts) and is_regular and self.points["count"].max() > 1

    def _in_time(self, table: pd.DataFrame) -> pd.DataFrame:
        """Order a day's rows by their time of day, or else as they stand in the file."""
        clock = pd.Series(np.nan, self.rows.index)
        for name in [] if self.layout.wide else [self.layout.time_columns[0], *self.layout.labels]:
            if name not in self.parts:
                clock = clock.fillna(seconds_of_day(self.rows[name]))
        direction = -1 if table["day"].iloc[0] > table["day"].iloc[-1] else 1
        table = table.assign(clock=clock[table.index].to_numpy(), row=direction * table.index)
        return table.sort_values(["part", "day", "clock", "row"])

    def _are_totals(self, ordered: pd.DataFrame, cumulative: bool | None) -> bool:
        """Whether the counts are running totals: they must rise, and show another sign of it."""
        is_timed = ordered["clock"].notna().all()
        is_timed = is_timed and not ordered.duplicated(["part", "day", "clock"]).any()
        if not self._rise(ordered):
            return bool(self.are_levels and is_timed)
        sums = ordered.groupby(["part", "day"])["count"].sum()
        sums_fall = (sums.groupby(level=0).diff() < 0).any() and len(sums) > 2
        return bool(cumulative or is_named_total(self.column or "") or is_timed or sums_fall)

    def _rise(self, ordered: pd.DataFrame) -> bool:
        repeated = ordered["part"][ordered.duplicated(["part", "day"])].unique()[:100]
        series = [ordered["count"][ordered["part"] == part] for part in repeated]
        return is_named_total(self.column or "") is not False and all(
            looks_cumulative(each) and (each.diff() > 0).sum() >= min(len(each) / 2, 10)
            for each in series
        )

    def _refuse_listed_twice(self, table: pd.DataFrame, repeated: pd.Series) -> None:
        if self._is_panel:
            first = table[repeated].iloc[0]
            rows = table.index[(table["part"] == first["part"]) & (table["day"] == first["day"])]
            raise EpisweepError(
                f"{names.listing(self.rows.loc[rows[0], self.parts])} is listed twice for "
                f"{plain(first['day'])}, in rows {', '.join(map(str, rows[:5]))}, and a sum would "
                "count it twice. Keep one row."
            )

    def _without_second_tiers(self) -> "Reports":
        """An area that is listed under two tiers or codes, with the same counts, counts once."""
        tiers = [name for name in self.parts if re.fullmatch(_TIER, names.words(name))]
        others = [name for name in self.parts if name not in tiers]
        if not tiers or not any(names.is_place(x) or "name" in names.bare(x) for x in others):
            return self
        table = self._table.dropna(subset="count").sort_values("day", kind="stable")
        by_part = table.reset_index(names="row").groupby("part", sort=False)
        areas = self.rows.loc[by_part["row"].first(), others].set_axis(by_part["row"].first().index)
        courses = by_part["count"].agg(lambda c: hash(tuple(c)) if c.nunique() > 2 else 0)
        is_copy = (courses != 0) & areas.map(names.unpunctuated).assign(
            _course=courses
        ).duplicated()
        if not is_copy.any():
            return self
        warn(
            f"Areas that are listed twice, with the same counts but another {tiers[0]!r}, count "
            f"once: {names.listing(areas[is_copy].agg(', '.join, axis=1), 5)}."
        )
        is_kept = ~self._table["part"].isin(is_copy.index[is_copy]).to_numpy()
        return replace(self, points=self.points[is_kept])

    def _check_parts(self, name: str) -> None:
        """A total among the parts would be counted twice, and a missing part not at all."""
        points = self.points
        labels = self.rows.loc[points.index, name].to_numpy()
        parts = points.groupby([points["day"].to_numpy(), labels])["count"].sum()
        if parts.index.get_level_values(1).nunique() < 2:
            return
        check_overlap(name, parts)
        present = parts.index.to_frame(index=False, name=["day", "label"])
        days = pd.Index(present["day"].unique())
        first = days.get_indexer(present.groupby("label")["day"].min())
        if (absent := (len(days) - first).sum() - len(present)) and not self.omitted_are_zero:
            warn(f"{absent:,} times a part of {name!r} has no row for a day, and adds nothing.")
