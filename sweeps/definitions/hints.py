"""What to write instead, for the slips that people make in a definition."""

import re

from episweep.errors import advice

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"\[?({_NUMBER}) *(?::|\.\.) *({_NUMBER})(?: *: *({_NUMBER}))?\]?")
_BARE_POINT = re.compile(r"(?<![\w.])\.(?=\d)|(?<=\d)\.(?![\w.])")


def range_hint(name: str, text: str, in_file: bool = False) -> str:
    """For a range in another language's spelling, such as 0.1:1:0.1. Otherwise empty."""
    if not (found := _RANGE.fullmatch(text.strip())):
        return ""
    start, stop, last = (each and _with_zeros(each) for each in found.groups())
    if last and abs(float(stop)) < abs(float(last) - float(start)):  # MATLAB's start:step:stop
        stop, last = last, stop
    keys = {"start": start, "stop": stop} | ({"step": last} if last else {"num": "10"})
    table = ", ".join(f"{key} = {value}" for key, value in keys.items())
    as_dict = ", ".join(f'"{key}": {value}' for key, value in keys.items())
    written = f"{name} = {{ {table} }}"
    typed = advice(command=f"--set '{written}', or that line in a file", python=f"{{{as_dict}}}")
    return f"For a range of {name}, write {written if in_file else typed}"


def toml_hint(text: str, complaint: str) -> str:
    """For the line that the parser complains of. Empty if nothing is known to be wrong with it."""
    lines, place = text.split("\n"), re.search(r"at line (\d+)", complaint)
    line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if not (equals and value) or len(line) > 200 or "overwrite" in complaint:
        return ""
    if hint := range_hint(key, value, in_file=True):
        return hint
    if _BARE_POINT.search(value) and not re.search(r"[\"']", value):
        return f"A number needs a digit on both sides of its point: {key} = {_with_zeros(value)}"
    if value in ("True", "False", "TRUE", "FALSE"):
        return f"Write it in lower case: {key} = {value.lower()}"
    if re.fullmatch(rf"{_NUMBER}(, *{_NUMBER})+", value):
        return f"A list needs brackets, and a number a decimal point: {key} = [{value}]"
    if re.search(r"[\"'{=]", value) or not re.search(r"[^\W\d]", re.sub(_NUMBER, "", value)):
        return ""
    quoted = re.sub(r"[^\[\], ][^\[\],]*", lambda word: f'"{word[0].strip()}"', value)
    return f"Text needs quotes: {key} = {quoted}"


def _with_zeros(text: str) -> str:
    return _BARE_POINT.sub(lambda dot: ".0" if text[: dot.start()][-1:].isdigit() else "0.", text)
