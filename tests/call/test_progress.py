"""The bar's clock and rate, and streams that fail."""

import io
import sys

import pytest

from control_decentral._call import progress


def test_the_clock_is_the_calls_and_the_rate_is_the_stages(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "perf_counter", lambda: now[0])
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    bar = progress.Progress(True)
    for now[0], *step in [(30, "first", 1), (60, "first", 900), (70, "second", 0, 10), (80, "second", 2, 10)]:
        bar.show(*step)
    text = str(bar._bar)
    bar.close()
    assert text.startswith("second") and "2/10 [01:20<00:40" in text


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("shown", [True, None])
@pytest.mark.parametrize("stream", [closed, BrokenPipe, lambda: None, io.StringIO])
def test_a_stream_that_fails_stops_nothing(stream, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(sys, "stdout", closed())
    bar = progress.Progress(shown)
    bar.show("first", 1)
    if sys.stderr:
        sys.stderr.close()
    bar.show("second", 3, 4)
    assert bar._bar.n == 3 if shown else bar._bar is None
    bar.close()
