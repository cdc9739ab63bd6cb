"""The keys of what commands print and functions return, against those that are promised."""

from pathlib import Path

HERE = Path(__file__).parent
BY_USERS_NAMES = {"parameters", "best", "intervals", "ranking", "point", "axes", "hosts", "rows"}
BY_USERS_NAMES |= {"curves", "summaries", "covers"}
SLOW = ("sensitivity", "optimum", "reproduce", "submit", "jobs")
"""Commands whose JSON is checked by the tests that run them anyway."""


def promised_in(file):
    return set((HERE / file).read_text("utf-8").splitlines())


def assert_promised(found, promised):
    assert sorted(promised - found) == [], "these have disappeared, which breaks users' scripts"
    assert sorted(found - promised) == [], "these are new; if they are meant, promise them"


def assert_json_promised(label, printed):
    lines = promised_in("promised_results.txt")
    own = {line for line in lines if line.startswith(f"json {label} .")}
    assert_promised(keys_in(printed, f"json {label} "), own)
    return printed


def keys_in(value, at):
    if isinstance(value, list):
        return {at, *(key for item in value for key in keys_in(item, at))}
    if not isinstance(value, dict) or at.rpartition(".")[2] in BY_USERS_NAMES:
        return {at}
    return {key for name, item in value.items() for key in keys_in(item, f"{at}.{name}")}
