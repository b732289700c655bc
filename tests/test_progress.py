import io
import itertools
import sys

import pytest
import tqdm.std

from cds_jax.terminal import progress_bar


@pytest.mark.parametrize(("terminal", "drawings"), [(True, range(90, 130)), (False, range(3, 12))])
def test_a_log_file_gets_few_redrawings(monkeypatch, terminal, drawings):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(tqdm.std, "time", itertools.count().__next__)  # A second at each look.
    with progress_bar("Work", 100, "step") as bar:
        for _ in range(100):
            bar.update()
    assert screen.getvalue().count("Work") in drawings
    assert "100/100" in screen.getvalue()
