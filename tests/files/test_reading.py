import numpy as np
import pandas as pd
import pytest
import scipy.io
from oracles import assert_all_close

from invlq import DataWarning, InputError, Recording, platoon, read_recording

CLEAN = "t,Höhe,v,u\n0.0,1.5,-2,0.25\n0.5,2.5,3e-2,1\n1.0,1234.5,4,2\n1.5,4.5,5,3\n"
T, X, U = [0, 0.5, 1, 1.5], [[1.5, -2], [2.5, 0.03], [1234.5, 4], [4.5, 5]], [[0.25], [1], [2], [3]]
NAMES = "t", ["Höhe", "v"], [["u"]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(tmp_path / "log.csv", *NAMES, **options)

    return read


def assert_clean(recording):
    assert_all_close([recording.t, recording.x, recording.u[0]], [T, X, U], 0)


def stamped(*stamps):
    header, *rows = CLEAN.splitlines()
    return "\n".join([header, *(stamp + row[3:] for stamp, row in zip(stamps, rows))])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,,\n", "\n# remark\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", " , ", "|", "   ")),
        GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u00a0234"),
        "sep=;\n" + GERMAN,
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("-2", "−2"),
        'Run 7, "rig B\nt = 0 at start\n\n' + CLEAN,
        "# " + CLEAN,
        CLEAN.replace("u\n", "u\ns,m,1/s,1\n"),
        CLEAN.replace("t,Höhe,v,u", '" T ",HÖHE,v [m/s],U'),
        stamped(
            "2026-01-31T23:59:59Z", "2026-01-31T23:59:59.5Z", "2026-02-01T01:00:00+01:00", "2026-02-01T00:00:00.5Z"
        ),
        stamped("31.01.2026 23:59:59", "31.01.2026 23:59:59.5", "01.02.2026 00:00:00", "01.02.2026 00:00:00.5"),
        stamped(*(f"1/2/26 1:00:{second} PM" for second in ("00", "00.5", "01", "01.5"))),
        stamped("12:00:59", "12:00:59.5", "12:01:00", "12:01:00.5"),
    ],
)
def test_files_as_people_save_them(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize("encoding", ["cp850", "mac_roman", "euc_jp"])
def test_other_code_pages_ask_for_their_name(read, encoding):
    with pytest.raises(InputError, match="encoding="):
        read(CLEAN.encode(encoding))
    assert_clean(read(CLEAN.encode(encoding), encoding=encoding))
    with pytest.raises(InputError, match="cannot be read as nonsense"):
        read(CLEAN, encoding="nonsense")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_random_headers_above_rows_of_digits_are_decoded_rightly(encoding, tmp_path):
    rng, words = np.random.default_rng(0), ["Größe", "T [°C]", "a [m/s²]", "µ", "débit", "x", "Ø", "ÄÖÜ", "€"]
    for _ in range(25):
        names, table = rng.choice(words, 2, replace=False).tolist(), rng.normal(size=(rng.choice([2, 10, 300]), 2))
        rows = [["t", *names], *([k, *row] for k, row in enumerate(table.round(3)))]
        text = "".join(";".join(map(str, row)) + "\r\n" for row in rows)
        (tmp_path / "log.csv").write_bytes((text if encoding == "cp1252" else text.replace("-", "−")).encode(encoding))
        assert_all_close([read_recording(tmp_path / "log.csv", "t", names, decimal=".").x], [table.round(3)], 0)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_text_far_below_an_ascii_header_settles_the_encoding(encoding, tmp_path):
    rows = [f"{k};{k}.5;{'20 °C' if k == 39_000 else 'ok'}\n" for k in range(40_000)]
    (tmp_path / "log.csv").write_bytes(("t;x;note\n" + "".join(rows)).encode(encoding))
    assert read_recording(tmp_path / "log.csv", "t", "x").x[-1] == 39_999.5


def test_a_unit_in_place_of_a_time_format_is_pointed_to_its_keyword(read):
    with pytest.raises(InputError, match="time_unit"):
        read(CLEAN, time_format="days")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (CLEAN.splitlines()[0], "no rows of data"),
        (CLEAN.replace(",v,", ",w,"), "no column 'v'. Found: 't', 'Höhe', 'w'"),
        (CLEAN.replace("u\n", "u,v\n"), "'v' is ambiguous.*:,3.*:,5"),
        (CLEAN.replace("2.5", "2.5x"), "row 3, column 'Höhe': '2.5x' is not a number"),
        (CLEAN.replace("2.5", "2_5"), "row 3, column 'Höhe'"),
        (CLEAN.replace("2.5", "inf"), "row 3, column 'Höhe'.*infinite"),
        (CLEAN.replace("2.5", "2,5"), "row 3: it has 5 cells"),
        (CLEAN.replace("2.5,", ""), "row 3: it has 3 cell"),
        (CLEAN.replace("2.5", '"2.5'), "row 3.*quotation"),
        (CLEAN.replace("1.0,", "0.5,"), "row 4, column 't': time repeats"),
        (GERMAN.replace("2,5", "2.5"), "row 3, column 'Höhe'.*decimal mark"),
        (GERMAN.replace("1234,5", "1.234"), "row 4, column 'Höhe'.*decimals or thousands"),
        (stamped("01/02/2026", "01/03/2026", "01/04/2026", "01/05/2026"), "row 3.*day-first"),
        (stamped("12:00:59", "12:00:59.5", "noon", "12:01:00.5"), "row 4, column 't'.*not a time"),
        (CLEAN.replace("0.0,", "#DIV/0!,"), "row 2, column 't'.*not a number"),
        (stamped(*(f"45355.{k:05}" for k in range(4))), "row 2, column 't'.*counted in days"),
        (CLEAN.replace("0.5,", "inf,"), "row 3, column 't'.*infinite"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_broken_or_ambiguous_files_name_the_place(read, content, message):
    with pytest.raises(InputError, match="log.csv.*" + message):
        read(content)


def test_options_settle_ambiguity(read):
    assert read(GERMAN.replace("1234,5", "1.234"), decimal=",").x[2, 0] == 1234
    assert read(stamped(*(f"0{day}/02/2026" for day in "1234")), time_format="%d/%m/%Y").t[1] == 86400


def test_date_numbers_become_seconds(read):
    recording = read(stamped(*(f"{45355.5 + t / 86400:.11f}" for t in T)), time_unit="days")
    assert recording.t == pytest.approx(T, abs=1e-5)


def test_missing_first_time_is_reported(read):
    with pytest.warns(DataWarning, match="row 2, column 't'"):
        assert read(CLEAN.replace("0.0,", ",")).t.tolist() == T[1:]


def test_missing_samples_split_and_time_range_selects(read):
    with pytest.warns(DataWarning, match="row 3, column 'v'.*2 segment"):
        recording = read(CLEAN.replace("3e-2", "NA"))
    assert recording.t.tolist() == [0, 1, 1.5] and recording.breaks == [1] and recording.notes
    assert read(CLEAN.replace("3e-2", ""), time_range=(1, None)).t.tolist() == [1, 1.5]
    with pytest.warns(DataWarning, match="cut short"):
        assert len(read(CLEAN[:-6]).t) == 3
    with pytest.raises(InputError, match="run from 0 to 1.5"):
        read(CLEAN, time_range=(5, 6))


def test_oversized_files_are_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="limit of 512 MiB"):
        read_recording(tmp_path / "huge.csv", *NAMES)


def test_dataframe_with_dates_as_index():
    frame = pd.DataFrame(np.hstack([X, U]), pd.Timestamp("2026-01-01") + pd.to_timedelta(T, "s"), ["Höhe", "V", "u"])
    assert_clean(Recording.from_dataframe(frame, None, *NAMES[1:]))
    assert_clean(Recording.from_dataframe(frame.astype(str).assign(t=T), *NAMES))


def test_mat_with_a_struct_row_vectors_and_integers(tmp_path):
    scipy.io.savemat(
        tmp_path / "log.mat", {"log": {"t": T, "x": np.transpose(X), "n": np.array([[1, 2, 3, 255]], "u1")}}
    )
    recording = read_recording(tmp_path / "log.mat", "t", "log.x", ["n"])
    assert_all_close([recording.t, recording.x, -recording.u[0][-1]], [T, X, -255], 0)


def test_npz_is_read_but_never_unpickled(tmp_path):
    np.savez(tmp_path / "log.npz", t=T, x=X, u=U, pickled=np.array([{}] * 4), short=[1, 2, 3])
    assert_clean(read_recording(tmp_path / "log.npz", "t", "x", "u"))
    for name, message in [("pickled", "never loaded"), ("short", "expected 4 samples")]:
        with pytest.raises(InputError, match=message):
            read_recording(tmp_path / "log.npz", "t", "x", name)


@pytest.mark.parametrize("name", ["log.mat", "log.npz"])
def test_damaged_binary_files(tmp_path, name):
    (tmp_path / name).write_text(CLEAN)
    with pytest.raises(InputError, match="cannot be read"):
        read_recording(tmp_path / name, *NAMES)


def test_openacc_layout_from_any_first_car(tmp_path):
    rows = "".join(f"{t},20,{10 + 2 * t},30\n" for t in range(4))
    (tmp_path / "cars.csv").write_text("Date,today\nTime,Speed3,Speed4,IVS3\n" + rows, encoding="utf-16")
    recording = platoon.read_openacc(tmp_path / "cars.csv")
    assert recording.x[1].tolist() == [20, 30, 12] and recording.u[0].ravel().tolist() == [2] * 4
