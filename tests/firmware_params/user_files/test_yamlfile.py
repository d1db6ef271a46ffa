from pathlib import Path

import pytest

from firmware_params.user_files import yamlfile
from swarmbus.errors import InputError


def read(data):
    Path("file.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return yamlfile.read_yaml(Path("file.yaml"))


def test_anchors_and_merges_work():
    assert read("a: &a {x: 1, y: 2}\nb: &b {<<: *a, y: 3}\nc: {<<: *b}")["c"] == {"x": 1, "y": 3}


BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n" for old, new in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a: 1\nb: 2\na: 3", r"line 3: the key 'a' is repeated \(first on line 1\)"),
        ("a:\n\tb: 1", "line 2.*not tabs"),
        ("[" * 100_000, "limit of 20 levels"),
        (BOMB, "limit of 300,000 values"),
        ("a: &a [*a]", "limit of 300,000 values"),
        ("#" * (5 << 20), "limit of 4 MB"),
        ("a: !!python/object/apply:os.getcwd []", "line 1"),
        (b"\x89PNG\x00\x01\x02", "not a text file"),
    ],
    ids=["repeated", "tab", "deep", "aliases", "circular", "large", "tagged", "binary"],
)
def test_bad_files_are_refused_with_the_cause(data, message):
    with pytest.raises(InputError, match=message):
        read(data)
