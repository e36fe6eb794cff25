"""Layouts that instruments write, names as MATLAB means them, and properties that hold for every format."""

import gzip
import io
import re
import warnings
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from oracles import assert_all_close

from invlq import DataWarning, InputError, Recording, load_mat, read_recording

T = np.arange(12.0)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hdf5(path, frame):
    with h5py.File(path, "w") as file:
        file.update({f"run/{name}": frame[name] for name in frame})


def labview(path, frame):
    Path(path).write_text("LabVIEW Measurement\t\n***End_of_Header***\n" + frame.to_csv(sep="\t", index=False))


WRITERS = {
    "log.csv": lambda path, frame: frame.to_csv(path, index=False),
    "german.csv": lambda path, frame: frame.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
    "log.csv.gz": lambda path, frame: Path(path).write_bytes(gzip.compress(frame.to_csv().encode(), mtime=0)),
    "log.lvm": labview,
    "log.xlsx": lambda path, frame: frame.to_excel(path),
    "log.parquet": lambda path, frame: frame.set_index("t").to_parquet(path),
    "log.h5": hdf5,
    "log.npz": lambda path, frame: np.savez_compressed(path, **frame),
    "log.mat": lambda path, frame: scipy.io.savemat(path, {"log": frame.to_dict("list")}, do_compression=True),
}


def random_table(rng):
    frame = pd.DataFrame(rng.normal(size=(25, 4)) * 10.0 ** rng.integers(-6, 6, 4), columns=["a", "b", "u", "r"])
    return frame.assign(t=np.cumsum(rng.uniform(0.5, 1, 25)))


def read_table(path):
    return read_recording(path, "t", ["a", "b"], "u", reference=["r", None])


@pytest.mark.parametrize("seed", range(3))
def test_one_table_reads_the_same_from_every_format(seed):
    rng = np.random.default_rng(seed)
    frame = random_table(rng)
    frame.loc[rng.integers(3, 22), "b"] = np.nan
    kept = frame.dropna()[["t", "a", "b", "u", "r"]].to_numpy()
    for path, write in WRITERS.items():
        write(path, frame)
        with pytest.warns(DataWarning, match="missing"):
            log = read_table(path)
        assert np.column_stack([log.t, log.x, *log.u, log.reference[:, 0]]) == pytest.approx(kept, rel=1e-14), path
        assert len(log.segments) == 2


@pytest.mark.parametrize("path", WRITERS)
def test_damaged_bytes_give_only_input_errors(path):
    rng = np.random.default_rng(0)
    WRITERS[path](path, random_table(rng))
    whole, refusals = Path(path).read_bytes(), 0
    for _ in range(30):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=4)] = rng.integers(256, size=4)
        Path(path).write_bytes(damaged.tobytes())
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                assert np.isfinite(read_table(path).x).all()
        except InputError:
            refusals += 1
    assert refusals


def test_a_damaged_npz_is_closed(monkeypatch):
    np.savez("log.npz", t=np.arange(50_000.0), x=np.ones(50_000))
    Path("log.npz").write_bytes(Path("log.npz").read_bytes().replace(b"'descr'", b"'dexcr'"))
    opened, open_file = [], io.open
    monkeypatch.setattr(io, "open", lambda *arguments: opened.append(open_file(*arguments)) or opened[-1])
    with pytest.raises(InputError) as caught:  # which keeps the reader's frames, and so any file that they hold
        read_recording("log.npz", "t", "x")
    assert caught.value and opened and all(file.closed for file in opened)


def test_a_damaged_type_in_a_mat_file_does_not_crash_python():
    scipy.io.savemat("log.mat", {"t": np.arange(3.0), "x": np.ones(3)})
    doubles = np.array([9, 24], np.uint32).tobytes()  # the tag of three numbers
    Path("log.mat").write_bytes(Path("log.mat").read_bytes().replace(doubles, b"\xc8" + doubles[1:]))
    with pytest.raises(InputError, match="damaged"):
        read_recording("log.mat", "t", "x")


def workbook(rows, shown="General"):
    book = openpyxl.Workbook()
    for row in [("t", "x"), *rows]:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = shown
    book.save("log.xlsx")
    return "log.xlsx"


def test_typed_cells_never_meet_the_text_parser():
    values = [1.125, "2,5", 3000, True]
    frame = pd.DataFrame({"t": range(4), "x": values})
    for options in ({"decimal": ","}, {}):
        assert read_recording(workbook(enumerate(values)), "t", "x", **options).x.T.tolist() == [[1.125, 2.5, 3000, 1]]
        assert Recording.from_dataframe(frame, "t", "x", **options).x.T.tolist() == [[1.125, 2.5, 3000, 1]]


@pytest.mark.parametrize(
    ("days", "shown", "step"),
    [
        (46000.25 + T * 0.00125 / 86400, "yyyy-mm-dd hh:mm:ss.000", 0.00125),
        (T / 8, "h:mm:ss", 10800),
        (T / 8, "[h]:mm:ss", 10800),
        ((0.9 + T / 48) % 1, "h:mm:ss", 1800),
    ],
)
def test_dates_keep_their_digits_and_pass_midnight(days, shown, step):
    assert read_recording(workbook(zip(days, T), shown), "t", "x").t == pytest.approx(step * T, abs=2e-6)


def test_only_what_is_named_is_read(monkeypatch):
    monkeypatch.setattr("invlq._files.limits.MOST_BYTES", 2**18)
    large = np.random.default_rng(0).normal(size=2**16)
    extras = {"sparse": scipy.sparse.eye(9999).tocsc(), "video": large, "camera": {"frames": large}}
    scipy.io.savemat("log.mat", {"t": T, "log": {"x": 2 * T}, "A": -1.0, "B": 1.0} | extras)
    np.savez("log.npz", t=T, x=2 * T, video=large)
    with h5py.File("log.h5", "w") as file:
        file.update({"t": T, "raw/y": 2 * T, "x": h5py.SoftLink("raw/y"), "lost": h5py.SoftLink("/no"), "video": large})
        file["pointer"], file["raw/again"] = file["t"].ref, file
        plugin = file.create_dataset("packed", (4,), "f8", chunks=(4,), compression=32001, allow_unknown_filter=True)
        plugin.id.write_direct_chunk((0,), b"not for us")
    for path in ("log.mat", "log.npz", "log.h5"):
        assert read_recording(path, "t", "x").x.ravel() == pytest.approx(2 * T)
        with pytest.raises(InputError, match="above the limit"):
            read_recording(path, None, "video", dt=1)
    assert load_mat("log.mat").plant.A == -1


def test_tables_with_text_scales_and_a_range_as_index():
    stamps = [f"2026-05-01T10:00:{k:02.0f}".encode() for k in T]
    with h5py.File("log.h5", "w") as file:
        file["table"] = np.array(list(zip(stamps, 2 * T)), [("stamp", h5py.string_dtype()), ("x", "f8")])
        file["packed"] = np.where(T == 11, -99, 10 * T).astype("i2")
        file["packed"].attrs.update({"scale_factor": 0.2, "add_offset": 1.0, "_FillValue": -99})
    with pytest.warns(DataWarning, match="missing"):
        log = read_recording("log.h5", "stamp", ["x", "packed"])
    assert_all_close([log.t, *log.x.T], [T[:-1], 2 * T[:-1], 2 * T[:-1] + 1], 1e-12)
    pd.DataFrame({"x": T}, pd.RangeIndex(0, 24, 2, name="t")).to_parquet("log.parquet")
    assert read_recording("log.parquet", "t", "x").t == pytest.approx(2 * T)


def test_names_are_matlabs():
    runs, cells = np.empty((2, 3), [("x", "O")]), np.empty((1, 2), object)
    for i, j in np.ndindex(2, 3):
        runs[i, j] = (T + 10 * (i + 1) + j + 1,)
    cells[0, :] = T + 1, T + 2
    others = {"a": {"y": T}, "b": {"y": -T}, "Y": T, "rig": {"X": {"Data": T}}}
    scipy.io.savemat("log.mat", {"data": np.outer(T + 1, [1, 2, 3]), "run": runs, "c": cells} | others)
    names = ["run(2).x", "run(1,3).x", "c{2}", "data(:,2:end)", "data(:, 1)", "b.y"]
    assert read_recording("log.mat", "X.Data", names).x[0].tolist() == [21, 13, 2, 2, 3, 1, 0]
    for name, message in {"y": "Name one of 'a.y', 'b.y'", "data(:,0)": "count from 1", "Dta": "Found: 'data'"}.items():
        with pytest.raises(InputError, match=message):
            read_recording("log.mat", "X.Data", name)


def test_listed_names_can_be_pasted():
    long = "Model Root/Controller/Filtered position of the cart/Out1"
    Path("log.csv").write_text(f",{long},v,v\n" + "".join(f"{t},1,2,3\n" for t in T))
    with pytest.raises(InputError) as caught:
        read_recording("log.csv", "time", "Out2")
    listed = re.findall("'([^']*)'", str(caught.value).partition("Found")[2])
    assert sorted(listed) == ["(:,1)", "(:,3)", "(:,4)", long]
    assert read_recording("log.csv", "(:,1)", ["Out1", "(:,4)"]).x[0].tolist() == [1, 3]


def lvm(step_row, titles, rows):
    head = f"LabVIEW Measurement\t\n***End_of_Header***\t\nChannels\t2\nDelta_X\t{step_row}\n***End_of_Header***\n"
    Path("log.lvm").write_text(head + titles + "\tComment\n" + "".join(row + "\n" for row in rows))
    return "log.lvm"


def test_labview_states_its_time_in_three_ways():
    titles = "X_Value\ta\tX_Value\tb"
    path = lvm("0.5\t\t0.5", titles, (f"{t / 2}\t1\t{t / 2}\t2" for t in T))
    assert read_recording(path, "X_Value", ["a", "b"]).t == pytest.approx(T / 2)
    path = lvm("0.5\t\t0.25", titles, (f"{t / 2}\t1\t{t / 4}\t2" for t in T))
    assert read_recording(path, "X_Value", "b").t == pytest.approx(T / 4)
    with pytest.raises(InputError, match="different times"):
        read_recording(path, "X_Value", ["a", "b"])
    path = lvm("2,5E-3\t5,0E-3", "X_Value\ta\tb", ("\t1,5\t2,5" for _ in T))
    assert read_recording(path, "X_Value", "b").t == pytest.approx(0.005 * T)
    with pytest.raises(InputError, match="different steps"):
        read_recording(path, "X_Value", ["a", "b"])


def test_sample_numbers_never_pass_for_seconds():
    body = "".join(f"{k},0.5,\n" for k in range(12))
    for head in ("X,CH1,Start,Increment,\nSequence,Volt,-1e-3,2e-6,\n", "Sample Interval,2e-6\nX,CH1\n"):
        Path("scope.csv").write_text(head + body)
        with pytest.warns(DataWarning, match="counts samples"):
            assert read_recording("scope.csv", "X", "CH1").t == pytest.approx(2e-6 * T)
    Path("scope.csv").write_text("X,CH1\nSequence,Volt\n" + body)
    with pytest.warns(DataWarning, match="dt="):
        read_recording("scope.csv", "X", "CH1")
    assert read_recording("scope.csv", None, "CH1", dt=0.5).t == pytest.approx(T / 2)


def test_model_comes_from_one_place():
    model, others = {"A": -np.eye(2), "B": [0, 1.0]}, {"observer": {"K": [7, 2.0]}, "sensor": {"C": [1, 0.0]}}
    for variables in (model, {"plant": model}):
        scipy.io.savemat("model.mat", variables | others)
        plant, K = load_mat("model.mat")
        assert K is None and np.array_equal(plant.C[0], np.eye(2))
    scipy.io.savemat("model.mat", {"first": model, "second": model | {"A": np.eye(2)}})
    with pytest.raises(InputError, match="first, second"):
        load_mat("model.mat")
    scipy.io.savemat("model.mat", model | {"Ad": np.eye(2), "Ts": 0.1})
    with pytest.warns(DataWarning, match="also has Ad"):
        load_mat("model.mat")
