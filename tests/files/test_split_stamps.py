"""A stamp whose date and time of day are in columns of their own."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from invlq import DataWarning, InputError, Recording, read_recording

STAMPS = pd.date_range("2025-03-13 23:59:58.5", periods=6, freq="500ms")
SECONDS = 0.5 * np.arange(6)


def written(path, date, clock="%H:%M:%S.%f", separator=","):
    rows = [[stamp.strftime(date), stamp.strftime(clock), str(k)] for k, stamp in enumerate(STAMPS)]
    path.write_text("\n".join(separator.join(row) for row in [["DATE", "TIME", "x"], *rows]))
    return path


@pytest.mark.parametrize("names", [["DATE", "TIME"], ["TIME", "DATE"]])
@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y"])
@pytest.mark.parametrize("clock", ["%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M:%S.%f %p"])
def test_text(tmp_path, clock, date, names):
    log = read_recording(written(tmp_path / "log.csv", date, clock, ";"), names, "x")
    assert log.t == pytest.approx(SECONDS) and log.x.ravel().tolist() == list(range(6))


def test_digits_alone_take_a_format(tmp_path):
    path = written(tmp_path / "log.csv", "%y%m%d", "%H%M%S%f")
    assert read_recording(path, ["DATE", "TIME"], "x", time_format="%y%m%d %H%M%S%f").t == pytest.approx(SECONDS)
    with pytest.raises(InputError, match="row 2.*DATE \\+ TIME.*time_format"):
        read_recording(path, ["DATE", "TIME"], "x")


@pytest.mark.parametrize("date", [STAMPS.date, STAMPS.normalize(), STAMPS.strftime("%Y-%m-%d")])
@pytest.mark.parametrize("clock", [STAMPS.time, STAMPS - STAMPS.normalize()])
def test_frames_and_parquet(tmp_path, date, clock):
    frame = pd.DataFrame({"DATE": date, "TIME": clock, "x": 1.0})
    frame.to_parquet(tmp_path / "log.parquet")
    assert Recording.from_dataframe(frame, ["DATE", "TIME"], "x").t == pytest.approx(SECONDS)
    assert read_recording(tmp_path / "log.parquet", ["DATE", "TIME"], "x").t == pytest.approx(SECONDS)


@pytest.mark.parametrize("kind", [lambda clock: clock, str])
def test_workbook(tmp_path, kind):
    book = Workbook()
    for row in [["DATE", "TIME", "x"], *([stamp.date(), kind(stamp.time()), 1] for stamp in STAMPS)]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert read_recording(tmp_path / "log.xlsx", ["DATE", "TIME"], "x").t == pytest.approx(SECONDS, abs=1e-5)


def test_missing_part_drops_its_row_and_one_name_is_one_column():
    frame = pd.DataFrame({"DATE": [*STAMPS.date[:5], None], "TIME": STAMPS.time, "t": SECONDS, "x": 1.0})
    with pytest.warns(DataWarning, match="1 incomplete row"):
        assert Recording.from_dataframe(frame, ["DATE", "TIME"], "x").t == pytest.approx(SECONDS[:5])
    assert Recording.from_dataframe(frame, ["t"], "x").t == pytest.approx(SECONDS)
    with pytest.raises(InputError, match="must differ"):
        Recording.from_dataframe(frame, ["DATE", "x"], "x")
    with pytest.raises(InputError, match="no row has a time"):
        Recording.from_dataframe(frame.assign(DATE=None), ["DATE", "TIME"], "x")
