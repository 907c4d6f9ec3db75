"""The flags for a messy site."""

import json

import pytest

from flowgauge import InputError
from flowgauge.cli.commands.simulate import main
from flowgauge.cli.options.parser import parse
from flowgauge.simulate import PARTS


def settings(tmp_path, *flags):
    main(parse(["simulate", f"--out={tmp_path}/a.log", "--lines=2000", *flags]))
    assert (tmp_path / "a.log").read_bytes().count(b"\n") == 2000
    return json.loads((tmp_path / "a.log.truth.json").read_text())["settings"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--messy", "--bursts=3"], {"parts": list(PARTS), "bursts": 3, "duration": 86_400}),
        (["--with=scrapers,spa", "--with=cdn"], {"parts": ["cdn", "spa", "scrapers"], "small_site": False}),
        (["--quiet"], {"parts": list(PARTS), "duration": 30 * 86_400, "small_site": True}),
        (["--quiet", "--duration=2d", "--with=feeds"], {"parts": ["feeds"], "duration": 2 * 86_400}),
    ],
)
def test_flags_become_settings(tmp_path, flags, expected):
    assert expected.items() <= settings(tmp_path, *flags).items()


@pytest.mark.parametrize(
    "flags", [["--with=,"], ["--with=spam"], ["--messy", "--with=spa"], ["--messy", "--bursts=99"]]
)
def test_bad_flags_write_nothing(tmp_path, flags):
    with pytest.raises(InputError, match="; "):
        settings(tmp_path, *flags)
    assert not list(tmp_path.iterdir())


def test_the_help_lists_every_part(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        parse(["simulate", "--help"])
    assert ", ".join(PARTS) in capsys.readouterr().out
