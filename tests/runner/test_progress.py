"""What a run shows while it works."""

import time

import pytest

from jthp.runner import progress


@pytest.mark.parametrize("is_slow", [False, True])
def test_the_display_names_a_compilation_once_it_takes_long(is_slow, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.0 if is_slow else 60)
    display = progress.Display(visible=True)
    with display.bar():
        display.compiling(True)
        display._timer.join(30) if is_slow else time.sleep(0.01)
    assert capsys.readouterr().err == "Compiling.\n" * is_slow
