import json

import pytest

from episweep.analysis.readers.cases import read_cases


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("cases") / "cases"

    def read(content, **options):
        text = json.dumps(content) if isinstance(content, dict | list) else content
        file.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_cases(file, **options)

    return read
