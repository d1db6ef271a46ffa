from pathlib import Path

import pytest

from firmware_params.user_files import yamlfile


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_of_saving_gives_the_same_values(encoding, newline):
    text = "# 45° off\nname: Zoë\nsmall: 1e-3\nid: 010\nanswer: no\nratio: 1:30\n".replace("\n", newline)
    Path("file.yaml").write_bytes(text.encode(encoding))
    values = yamlfile.read_yaml(Path("file.yaml"))
    assert values == {"name": "Zoë", "small": 0.001, "id": 10, "answer": "no", "ratio": "1:30"}
