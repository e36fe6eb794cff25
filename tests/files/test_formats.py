"""The files that labs save, and the limits that hold for all of them."""

import gzip
import struct
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from oracles import assert_all_close

import invlq
from invlq import DataWarning, InputError, load_mat, read_recording

T = np.arange(30) / 4
FRAME = pd.DataFrame({"t": T, "x": 5 * T, "u": -T})
MODEL = {"A": -np.eye(2), "B1": [[1.0], [0]], "B2": [[0], [2.0]]}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, names=("t", "x", "u"), atol=1e-12, **options):
    log = read_recording(path, *names, **options)
    assert_all_close([log.t - log.t[0], log.x[:, 0], log.u[0][:, 0]], [T, 5 * T, -T], atol)
    return log


def text_file(times=T, header="t,x,u", x=5 * T, u=-T):
    with open("log.csv", "w", encoding="utf-8") as file:
        file.write("\n".join([header, *(",".join(map(str, row)) for row in zip(times, x, u))]) + "\n")
    return "log.csv"


def matlab_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def stored(group, name, value, kind="double"):
    dataset = group.create_dataset(name, data=np.atleast_2d(value).T)
    dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    return dataset


def hdf5_file(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/t", data=T, compression="gzip")
        file["run/signals"] = FRAME[["x", "u"]].to_records(index=False)


WRITERS = {
    "log.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=3),
    "log.parquet": lambda path: FRAME.set_index("t").to_parquet(path),
    "log.csv.gz": lambda path: FRAME.to_csv(path, index=False),
    "log.h5": hdf5_file,
    "log.mat": lambda path: scipy.io.savemat(path, FRAME.to_dict("list"), do_compression=True),
    "v73.mat": lambda path: matlab_73(path, lambda file: [stored(file, name, FRAME[name]) for name in FRAME]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_refused_when_cut_and_limited_once_unpacked(name, tmp_path, monkeypatch):
    WRITERS[name](name)
    assert_reads(name)
    with monkeypatch.context() as small:
        small.setattr("invlq._files.limits.MOST_BYTES", 200)
        with pytest.raises(InputError, match="above the limit"):
            read_recording(name, "t", "x", "u")
    whole = (tmp_path / name).read_bytes()
    for size in np.linspace(5, len(whole) - 5, 12).astype(int):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(InputError, match=name):
            read_recording(name, "t", "x", "u")


def test_workbook_with_a_title_dates_and_a_formula():
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("run 1")
    stamps = pd.Timestamp("2026-03-01 23:59:58") + pd.to_timedelta(T, "s")
    for row in [["Rig B"], [], ["t", "x", "u", "twice"], ["", "m", "N"], *zip(stamps, 5 * T, -T, ["=2*B5"] * 30)]:
        sheet.append(list(row))
    book.save("log.xlsx")
    assert_reads("log.xlsx", atol=1e-3)
    with pytest.raises(InputError, match="formula"):
        read_recording("log.xlsx", "t", "twice")
    book.copy_worksheet(sheet)
    book.save("log.xlsx")
    with pytest.raises(InputError, match="Pass sheet="):
        assert_reads("log.xlsx")
    assert_reads("log.xlsx", sheet="run 1", atol=1e-3)


def test_links_to_other_files_are_never_followed():
    hdf5_file("other.h5")
    T.tofile("raw.bin")
    with h5py.File("log.h5", "w") as file:
        file["t"], file["linked"], file["soft"] = T, h5py.ExternalLink("other.h5", "run/t"), h5py.SoftLink("/linked")
        file.create_dataset("raw", T.shape, float, external=[("raw.bin", 0, T.nbytes)])
        layout = h5py.VirtualLayout(T.shape, float)
        layout[:] = h5py.VirtualSource("other.h5", "run/t", T.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in ("linked", "soft", "raw", "virtual"):
        with pytest.raises(InputError, match="never followed"):
            read_recording("log.h5", "t", name)


def test_small_files_that_unpack_to_too_much(monkeypatch):
    with h5py.File("log.h5", "w") as file:
        file.create_dataset("t", (2**33,), float, chunks=True)
    monkeypatch.setattr("invlq._files.limits.MOST_BYTES", 2**20)
    scipy.io.savemat("log.mat", {"log": {"t": np.zeros(2**18)}}, do_compression=True)
    with gzip.open("log.gz", "wb") as file:
        file.write(bytes(2**21))
    with zipfile.ZipFile("log.xlsx", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("sheet.xml", bytes(2**21))
    pd.DataFrame({"t": np.zeros(2**18), "x": 0}).to_parquet("log.parquet")
    for name in ("log.h5", "log.mat", "log.gz", "log.xlsx", "log.parquet"):
        with pytest.raises(InputError, match="above the limit"):
            read_recording(name, "log.t" if name == "log.mat" else "t", "x")


def test_matlab_73_model_and_labelled_signals():
    def fill(file):
        store, signals = file.create_group("#refs#"), file.create_group("out/signals")
        signals.attrs["MATLAB_class"] = np.bytes_("struct")
        stored(file, "A", [[0, 1], [-2, -3]])
        stored(
            file,
            "B",
            np.array([[stored(store, name, MODEL[name]).ref for name in ("B1", "B2")]], h5py.ref_dtype),
            "cell",
        )
        stored(file["out"], "time", T)
        signals["values"] = np.array([[stored(store, name, FRAME[name]).ref] for name in "xu"], h5py.ref_dtype)
        signals["label"] = np.array(
            [[stored(store, name, list(name.encode()), "char").ref] for name in ("pos", "push")], h5py.ref_dtype
        )

    matlab_73("all.mat", fill)
    plant = load_mat("all.mat").plant
    assert_all_close([plant.A, *plant.B], [[[0, 1], [-2, -3]], MODEL["B1"], MODEL["B2"]], 0)
    assert_reads("all.mat", ("time", "pos", "push"))


def test_struct_arrays():
    signals = np.array([[("pos", T, 5 * T), ("push", T, -T)]], [("Name", "O"), ("Time", "O"), ("Data", "O")])
    scipy.io.savemat("log.mat", {"signals": signals, "log": FRAME.to_records(index=False)})
    assert_reads("log.mat", ("Time", "pos", "push"))
    assert_reads("log.mat", ("log.t", "x", "u"))


@pytest.mark.parametrize("compressed", [False, True])
def test_workspace_with_an_object(compressed):
    body = struct.pack("<4I", 6, 8, 17, 0) + struct.pack("<HH4s", 1, 3, b"sys") + struct.pack("<HH4s", 1, 4, b"MCOS")
    element = struct.pack("<II", 14, len(body)) + body
    if compressed:
        element = struct.pack("<II", 15, len(packed := zlib.compress(element))) + packed
    for variables in (MODEL, {"t": T}):
        scipy.io.savemat("all.mat", variables)
        with open("all.mat", "ab") as file:
            file.write(element)
        if variables is MODEL:
            assert load_mat("all.mat").plant.n_players == 2
    with pytest.raises(InputError, match=r"ssdata\(sys\)"):
        load_mat("all.mat")


@pytest.mark.parametrize(
    "extra",
    [
        {"D": [[0, 1]]},
        {"D2": 1},
        {"B4": [1, 1]},
        {"B0": [1, 1]},
        {"B_1": [1, 1]},
        {"C2": [1, 0]},
        {"B": [3, 3]},
        {"E": 2 * np.eye(2)},
        {"InputDelay": 0.1},
        {"Ts": -2},
        {"format_version": 3},
    ],
    ids=str,
)
def test_variable_that_changes_the_model_is_refused_by_name(extra):
    scipy.io.savemat("model.mat", MODEL | extra)
    with pytest.raises(InputError, match=f"model.mat: .*{next(iter(extra)).replace('t_v', 't v')}"):
        load_mat("model.mat")


def test_variables_that_a_plant_can_hold_are_used():
    harmless = {"D": np.zeros((2, 2)), "E": np.eye(2), "B": np.diag([1, 2]), "other": {"Ts": 9, "D1": 4}}
    scipy.io.savemat("model.mat", MODEL | harmless | {"Ts": 0.1, "C_1": [1, 0], "C_2": [0, 3]})
    plant = load_mat("model.mat").plant
    assert plant.dt == 0.1 and plant.C[1].tolist() == [[0, 3]]
    scipy.io.savemat("model.mat", MODEL | harmless | {"dt": 0.1})
    with pytest.warns(DataWarning, match="If dt is its sample time"):
        assert load_mat("model.mat").plant.dt is None


@pytest.mark.parametrize(
    ("header", "time"),
    [("%time,x,u", "%time"), ("%time,x,u", "time"), ("#time [s],x,u", "#time [s]"), ("# time [s],x,u", "time")],
)
def test_headers_of_loggers(header, time):
    assert_reads(text_file(header=header), (time, "x", "u"))


@pytest.mark.filterwarnings("ignore:.*time starts again")
@pytest.mark.parametrize("restart", [False, True])
def test_labview_segments(restart):
    with open("log.lvm", "w", encoding="utf-8") as file:
        file.write("LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n")
        for part in np.split(T, 3):
            file.write("\t\nChannels\t2\t\nSamples\t10\t10\nDate\t2026/01/02\t2026/01/02\n")
            file.write("***End_of_Header***\t\t\nX_Value\tx\tu\tComment\n")
            file.writelines(f"{t - restart * part[0]}\t{5 * t}\t{-t}\n" for t in part)
    log = assert_reads("log.lvm", ("X_Value", "x", "u"))
    assert log.breaks == [10, 20] * restart and len(log.notes) == restart


@pytest.mark.parametrize(
    ("unit", "word", "ticks"), [("ms", "milli", 10**3), ("us", "micro", 10**6), ("ns", "nano", 10**9)]
)
def test_epoch_stamps_keep_every_digit(unit, word, ticks, monkeypatch):
    stamps = [1_790_000_000 * ticks + 77 + int(t * ticks) for t in T]
    FRAME.assign(t=stamps).to_parquet("log.parquet")
    for path in (text_file(stamps), "log.parquet"):
        with pytest.warns(DataWarning, match=f"{word}seconds since 1970"):
            assert_reads(path)
        assert_reads(path, time_unit=unit)
    monkeypatch.setattr("invlq._files.reading.read_regular_text", lambda *_: None)
    assert_reads(text_file(stamps), time_unit=unit)


@pytest.mark.parametrize("step", [5, 60, 600])
def test_day_numbers_are_doubted_and_seconds_of_the_day_are_not(step):
    path = text_file(46000.5 + 4 * T * step / 86400)
    with pytest.warns(DataWarning, match="counted in days"):
        read_recording(path, "t", "x")
    assert np.diff(read_recording(path, "t", "x", time_unit="days").t) == pytest.approx(step, rel=1e-5)
    assert not read_recording(text_file(46000 + 4 * T / 2000), "t", "x").notes


def test_durations_and_a_clock_that_passes_midnight():
    assert_reads(text_file(pd.to_timedelta(T + 86398, "s")))
    stamps = pd.Timestamp("2026-03-01 23:59:58") + pd.to_timedelta(T, "s")
    assert_reads(text_file(stamps.strftime("%H:%M:%S.%f")))
    assert_reads(text_file(stamps.strftime("%I:%M:%S.%f %p")))


def test_repeated_row_is_merged_and_close_stamps_are_told_apart():
    rows = np.insert(np.arange(30), 7, 7)
    with pytest.warns(DataWarning, match="row 9.*written twice"):
        assert_reads(text_file(T[rows], x=5 * T[rows], u=-T[rows]))
    with pytest.raises(InputError, match=r"1790000000\.25 after 1790000000\.5"):
        read_recording(text_file(1_790_000_000 + T[[0, 2, 1]]), "t", "x")


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("slow", ["states", "one state", "interleaved"])
def test_two_rates_do_not_bias_the_plant(cart, slow, hold):
    run = invlq.simulate(cart.plant, cart.K, 40, hold=hold, noise=0.002)
    frame = pd.DataFrame(np.column_stack([run.t, run.x, *run.u]), columns=["t", "a", "b", "u", "v"])
    frame.loc[frame.index % 3 != 0, ["a"] if slow == "one state" else ["a", "b"]] = np.nan
    if slow == "interleaved":
        frame["b"] = np.where(frame.index % 3 == 1, run.x[:, 1], np.nan)
    frame.to_csv("log.csv", index=False)
    with pytest.warns(DataWarning) as caught:
        log = read_recording("log.csv", "t", ["a", "b"], ["u", "v"], hold=hold)
    assert "different rates" in str(caught[0].message)
    plant = invlq.identify_plant(log)
    assert_all_close([plant.A, *plant.B], [cart.plant.A, *cart.plant.B], 3e-3)


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "lineterminator": "\r\n", "encoding": "utf-16"},
    ],
    ids=str,
)
def test_both_parsers_give_the_same_numbers(options, monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)), columns=["x", "u"]).assign(
        t=range(20_000), note="é"
    )
    frame.loc[15_000, "x"] = np.nan
    frame.to_csv("log.csv", index=False, **options)
    with monkeypatch.context() as without_the_slow_one:
        without_the_slow_one.delattr("invlq._files.reading.read_text")
        fast = read_recording("log.csv", "t", "x", "u")
    monkeypatch.setattr("invlq._files.reading.read_regular_text", lambda *_: None)
    slow = read_recording("log.csv", "t", "x", "u")
    assert_all_close([fast.t, fast.x, *fast.u], [slow.t, slow.x, *slow.u], 0)
    assert fast.notes == slow.notes and "row 15002" in fast.notes[0]


@pytest.mark.parametrize(("frequency", "samples"), [(1, 100), (50, 496)])
def test_input_that_changes_between_the_slow_samples_sets_the_rate(frequency, samples):
    t = np.arange(496) / 100
    frame = pd.DataFrame({"t": t, "x": np.where(np.arange(496) % 5, np.nan, t), "u": np.sin(frequency * t)})
    frame.to_csv("log.csv", index=False)
    with pytest.warns(DataWarning, match="different rates"):
        assert len(read_recording("log.csv", "t", "x", "u").t) == pytest.approx(samples, abs=1)
