"""Each stage gets its own force, in the right unit, however the machine recorded it."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from files import samples
from files.samples import field, write

import inverse
from inverse import InputError
from inverse.case import build_case
from inverse.cli import main
from inverse.outputs.store import frames_used

pytestmark = pytest.mark.filterwarnings("ignore::inverse.readers.DataWarning")

POINTS, MOVED = field()
FORCES = [1.5, 3.25, 4.0]
HEADER = "x [mm],y [mm],ux,uy"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames()


def frames(above="", count=3, header=HEADER):
    for k in range(1, count + 1):
        values = {"force": (FORCES + [5, 6])[k - 1], "time": 0.5 * k}
        write(Path(f"frame-{k}.csv"), header, POINTS, k * MOVED, above=above.format(**values))


def case(force, log=None, top=None, contact=None, **keys):
    if log is not None:
        Path("log").write_bytes(log.encode())
        force = {"file": "log", "column": "Force"} | force
    contacts = [{"where": {"x": [7, 9]}, "fx": force} | (contact or {})]
    experiment = {"data": "frame-*.csv", "contact": contacts} | keys
    return build_case({"plane": "stress", "experiment": [experiment]} | (top or {}), Path())


def forces(*arguments, **keys):
    return case(*arguments, **keys).experiments[0].contacts[0]["fx"]


@pytest.mark.parametrize(
    "log",
    [
        "Force\n1,5\n3,25\n4\n",
        "Force, kN\n1,5\n3,25\n4,0\n",
        "Specimen 1\nForce (kN)\r\n1.5\r\n3.25\r\n4",
        "Time,Force\n0,1.5\n1,3.25\n2,4\n",
        "Time_s,Force_N\n0 s,1.5 N\n1 s,3.25 N\n2 s,4 N\n",
        'Specimen,7\n\nTime,Stroke,Force\n(s),(mm),(kN)\n"0","0.1","1.5"\n"1","0.2","3.25"\n2,0,4\n',
        "Clock\tForce\n12:00:01\t1,5\n12:00:02\t3,25\n12:00:03\t4\n",
        "Date,Force\n2024-03-01 12:00:01,1.5\n2024-03-01 12:00:02,3.25\n2024-03-01 12:00:03,4\n",
        "t  force\n0  1.5\n1  3.25\n2  4\n",
        "t force\n0,5 1,5\n1,0 3,25\n1,5 4,0\n",
        "Probe;7\nBreite;12,0\n;\nTime;Force\n0,0;1,5\n0,5;3,25\n1,0;4\n;\n",
        "Time\tForce\tMarker\n0\t1.5\t\n1\t3.25\tyield\n2\t4\t\n",
        "Rate,10\nImage,Force\na.tif,1.5\nb.tif,3.25\nc.tif,4\n",
        "Force,kN\nRate,10\nTime,Force\n0,1.5\n1,3.25\n2,4\nMax,4\nPeak force,4\n",
        "Time,Force\n0,1.5\nabout 1,3.25\n2,4\n",
        'Results\n,Width,Peak\n,(mm),(N)\n"1","12.5","4"\n\n,Time,Force\n,(s),(N)\n,0,1.5\n,1,3.25\n,2,4\n',
        "\nRun\t\tTime:\t1.5\tSec\nTime\tForce\nSec\tN\n0\t1.5\n1\t3.25\n"
        "\nRun\t\tTime:\t2.5\tSec\nTime\tForce\nSec\tN\n2\t4\n",
        '"1",Time,Force\n,(s),(N)\n,0,1.5\n,1,3.25\n,2,4\n',
        "Scan,Force\n1,1.5\n2,3.25\nScan,Force\n3,4\n",
        "Force\n1.5\n\n3.25\n# paused\n4\n",
    ],
)
def test_a_log_in_any_layout(log):
    assert forces({}, log) == FORCES


def test_a_long_log_whose_header_is_repeated_with_each_buffer():
    rows = [f"{k / 10}\t{k}\n" for k in range(1, 3001)]
    log = "".join("\nTime\tForce\ns\tN\n" + "".join(rows[k : k + 1000]) for k in (0, 1000, 2000))
    assert forces({"rows": [1, 1001, 3000]}, log) == [1, 1001, 3000]


def test_columns_by_number_or_in_two_rows_or_in_a_workbook():
    assert forces({"column": 2}, "0;1,5\n1;3,25\n2;4\n") == FORCES
    assert forces({"column": 1, "decimal": ","}, "1,5\n3,25\n4,0\n") == FORCES
    two_rows = "Axial,,Lateral\nTime,Force,Force\n0,1.5,9\n1,3.25,9\n2,4,9\n"
    assert forces({"column": "Axial Force"}, two_rows) == FORCES
    book = openpyxl.Workbook()
    for row in (["Width", "Thickness"], [12, 2]):
        book.active.append(row)
    sheet = book.create_sheet("raw")
    for row in (["Tension"], [], ["Time", "Force"], *enumerate(FORCES)):
        sheet.append(row)
    book.save("log.xlsx")
    assert forces({"file": "log.xlsx"}) == FORCES


BLOCK = "Time,Force\n(s),(N)\n{0},{3}\n{1},{4}\n{2},{5}\n"
FIRST, SECOND = BLOCK.format(0, 1, 2, 7, 8, 9), BLOCK.format(0, 1, 2, *FORCES)


@pytest.mark.parametrize(
    ("log", "name"),
    [
        (f"Specimen 1\n{FIRST}\nSpecimen 12\n{SECOND}", "Specimen 12"),
        (f"Specimen,A\nWidth,9\n{FIRST}Specimen,B\nWidth,8\n{BLOCK.format(3, 4, 5, *FORCES)}", "B"),
        (f"wet\n{FIRST}\ndry\n{SECOND}", "dry"),
        ("Time,Force\n0,7\n1,8\n0,1.5\n1,3.25\n2,4\n", 2),
        ("Force\n7\n8\nForce\n1.5\n3.25\n4\n", 2),
        ("Specimen,Step,Force\nA,1,7\nA,2,8\nB,1,1.5\nB,2,3.25\nB,3,4\n", "B"),
    ],
)
def test_separate_specimens_need_a_choice(log, name):
    for unchosen in ({}, {"rows": [1, 2, 3]}, {"specimen": 3}, {"specimen": "other"}):
        with pytest.raises(InputError, match="log: .*Choose one with specimen"):
            forces(unchosen, log)
    assert forces({"specimen": name}, log) == forces({"specimen": 2}, log) == FORCES
    assert forces({"specimen": 1, "rows": [2, 1, 1]}, log) == [8, 7, 7]
    assert forces({"specimen": "all", "rows": [1, 2, 2]}, log) == [7, 8, 8]


COUNTING = "Time [s],Force\n" + "".join(f"{k / 4},{10 * k}\n" for k in range(1, 11))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        *((rows, [30, 40, 50]) for rows in ("3:5", "3-5", "3:", [3, 5], {"from": 3, "to": 5})),
        *((rows, [20, 50, 80]) for rows in ("2:8:3", {"from": 2, "step": 3}, [2, 5, 8])),
    ],
)
def test_rows_as_a_range(rows, expected):
    assert forces({"rows": rows}, COUNTING) == expected


def test_a_log_at_another_rate_is_matched_by_time():
    by_time = {"time": "Time"}
    assert forces(by_time | {"times": [0.3, 1, 2.5]}, COUNTING) == pytest.approx([12, 40, 100])
    assert forces(by_time | {"times": {"from": 1, "step": 0.5}}, COUNTING) == [40, 60, 80]
    frames("# Time = {time}e3 ms\n# Clock: 12:00:0{time}\n")
    assert forces(by_time | {"times": "Time"}, COUNTING) == [20, 40, 60]
    clocked = "Time;Force\n12:00:00,0;0\n12:00:02,0;8\n"
    assert forces(by_time | {"times": "Clock"}, clocked) == [2, 4, 6]
    frames("# Time: {time}\n")
    assert forces(by_time | {"offset": 0.125}, COUNTING) == [25, 45, 65]
    late = case(by_time | {"offset": 1.5}, COUNTING)  # the camera ran on after the machine
    assert late.experiments[0].contacts[0]["fx"] == [80, 100]
    assert "frame-3.csv" in late.stages[0][0].warnings[0]


@pytest.mark.parametrize(
    ("above", "unit"),
    [
        ("# Force: {force} kN\n", "kN"),
        ("Time = {time} s, Force [kN] = {force}\n", "kN"),
        ("Operator,Smith\nForce,{force},N\n", "N"),
        ("% force {force}\n", None),
        ('# Units: length:mm force:N\nstage,time\n"one",{time}\nforce,volts\n{force},0.1\n', "N"),
    ],
)
def test_forces_from_each_frames_header(above, unit):
    frames(above)
    found = case({"column": "force"})
    assert (found.experiments[0].contacts[0]["fx"], found.force_unit) == (FORCES, unit)
    assert forces({"column": "force"}, data="frame-2.csv") == 3.25


def test_forces_from_a_column_of_the_frames():
    load, points = np.repeat([1, 2, 3], 35), np.tile(POINTS, (3, 1))
    moved = np.kron(np.c_[[1, 2, 3]], MOVED)
    write(Path("all"), "step,Load,x,y,u,v", load, np.repeat(FORCES, 35), points, moved)
    assert forces({"column": "Load"}, data="all", stage="all") == FORCES


@pytest.mark.parametrize(
    "damage", [b"", HEADER.encode() + b"\n", bytes(range(256)), b"x,y,u,v\n1,2,,\n"]
)
def test_a_damaged_frame_is_named_and_left_out_with_its_force(damage):
    frames("# Force: {force}\n")
    Path("frame-2.csv").write_bytes(damage)
    for found in (case(FORCES), case({}, SECOND), case({"column": "Force"})):
        assert found.experiments[0].contacts[0]["fx"] == [1.5, 4]
        np.testing.assert_allclose(found.experiments[0].displacement, [MOVED, 3 * MOVED])
    result = found.describe(samples.result(settings={"stages_used": [[2]]}))
    assert "frame-2.csv" in result.warnings[-1] and frames_used(result) == [[3]]
    with pytest.warns(UserWarning, match="left out.*frame-2.csv"):
        assert [stage.number for stage in inverse.read_series("frame-*.csv")] == [1, 3]


def test_each_frame_that_is_left_out_is_named():
    frames("# Force: {force}\n", count=5)
    write(Path("frame-1.csv"), HEADER, POINTS, MOVED)
    Path("frame-3.csv").write_text("")
    found = case({"column": "Force"})
    said = " ".join(found.describe(samples.result()).warnings)
    assert found.experiments[0].contacts[0]["fx"] == [3.25, 5, 6]
    assert "frame-1.csv" in said and "frame-3.csv" in said


def test_a_missing_file_or_mostly_damaged_frames_are_refused():
    with pytest.raises(InputError, match="absent.csv: No such file"):
        case(FORCES, data=["frame-1.csv", "absent.csv", "frame-3.csv"])
    Path("frame-1.csv").write_text("")
    Path("frame-3.csv").write_text("")
    with pytest.raises(InputError, match="frame-1.csv: The file is empty"):
        case(FORCES)


def test_a_pattern_leaves_out_the_log_and_the_reference_with_its_row():
    for k in range(4):
        write(Path(f"frame-{k}.csv"), "id,x,y", np.arange(35), POINTS + k * MOVED)
    for first in ("0,0.01\n", ""):
        Path("a.csv").write_text(f"Time,Force\n{first}1,1.5\n2,3.25\n3,4\n")
        assert forces({"file": "a.csv"}, data="*.csv", reference="frame-0.csv") == FORCES


def labelled(unit):
    return f"Time,Force ({unit})\n0,1.5\n1,3.25\n2,4\n"


@pytest.mark.parametrize(
    ("force", "unit", "top", "factor", "units"),
    [
        ({}, "N", {}, 1, ("N", "MPa")),
        ({}, "kN", {}, 1, ("kN", "GPa")),
        ({}, "kN", {"modulus_unit": "MPa"}, 1e3, ("N", "MPa")),
        ({}, "mN", {"modulus_unit": "N/mm²"}, 1e-3, ("N", "N/mm²")),
        ({}, "MN", {"modulus_unit": "GPa"}, 1e3, ("kN", "GPa")),
        ({}, "lbf", {"modulus_unit": "kPa"}, 4448.2216, ("mN", "kPa")),
        ({}, "N", {"modulus_unit": "Pa"}, 1e6, ("µN", "Pa")),
        ({}, "N", {"modulus_unit": "psi"}, 145.037738, ("psi·mm²", "psi")),
        ({}, "kN", {"modulus_unit": "units of mine"}, 1, ("kN", "units of mine")),
        ({}, "V", {"modulus_unit": "MPa"}, 1, (None, "MPa")),
        ({"scale": -1}, "kN", {"modulus_unit": "MPa"}, -1e3, ("N", "MPa")),
        ({"scale": 1000}, "kN", {"modulus_unit": "MPa"}, 1e3, (None, "MPa")),
        ({"scale": 1000}, "kN", {}, 1e3, (None, None)),
        ({"scale": 0.5, "unit": "kN"}, "V", {"modulus_unit": "MPa"}, 500, ("N", "MPa")),
        (FORCES, None, {"modulus_unit": "MPa", "force_unit": "kN"}, 1e3, ("N", "MPa")),
        (FORCES, None, {"force_unit": "N"}, 1, ("N", "MPa")),
    ],
)
def test_units_of_force_and_modulus(force, unit, top, factor, units):
    found = case(force, unit and labelled(unit), top)
    assert found.experiments[0].contacts[0]["fx"] == pytest.approx(factor * np.array(FORCES))
    settings = found.describe(samples.result()).settings
    assert (settings.get("force_unit"), settings["modulus_unit"]) == units


def test_deviations_and_moments_are_converted_with_their_force():
    Path("torque").write_text(labelled("N·m"))
    contact = {"fx_std": 0.04, "fy": 0, "mz": {"file": "torque"}}
    (experiment,) = case({}, labelled("kN"), {"modulus_unit": "MPa"}, contact).experiments
    assert experiment.contacts[0]["mz"] == [1500, 3250, 4000]
    assert experiment._force_error == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("force", "log", "keys", "message"),
    [
        ({}, "Time,Load\n0,1\n", {}, "no column 'Force'.*'Time', 'Load'"),
        ({}, COUNTING, {}, "10 rows of numbers, for 3 stages"),
        ({"rows": [1, 2, 11]}, COUNTING, {}, "10 rows"),
        ({"rows": "1:99999999999"}, COUNTING, {}, "10 rows"),
        ({"rows": "first"}, COUNTING, {}, "FIRST:LAST"),
        ({"rows": {"start": 1}}, COUNTING, {}, "from, to and step"),
        ({"row": 1}, COUNTING, {}, "did you mean 'rows'"),
        ({"scale": "2"}, COUNTING, {}, "scale cannot be '2'"),
        ({}, "Time,Force\n0,1\n1,ERR\n2,3\n", {}, "Line 3: 'ERR'"),
        ({"column": 1}, "1,5\n3,25\n4,0\n", {}, "option decimal"),
        ({}, "Time,Force\n0,1\n1,2\nForce,Time\n3,2\n", {}, "Line 4 .* another order"),
        ({}, "Time,Force\ns,N\n0,1\n1,2\nTime,Force\ns,kN\n2,3\n", {}, "Line 6 .* other units"),
        ({"time": "Time"}, COUNTING, {}, "Give times"),
        ({"time": "Time", "times": [7, 8, 9]}, COUNTING, {}, "0.25 to 2.5.*offset"),
        ({"offset": 1}, COUNTING, {}, "offset needs time"),
        ({"column": "force"}, None, {}, "state no numbers"),
        ({"scale": 0.5}, labelled("kN"), {"top": {"modulus_unit": "MPa"}}, "Give unit beside it"),
        (
            {},
            labelled("kN"),
            {"top": {"modulus_unit": "MPa"}, "contact": {"fy": FORCES}},
            "force_unit",
        ),
        ({}, labelled("kN"), {"top": {"modulus_unit": "MPa"}, "scale": 2}, "no unit of length"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(force, log, keys, message):
    with pytest.raises(InputError, match=message):
        case(force, log, **keys)


def test_inspect_shows_the_force_of_each_stage(capsys):
    Path("log").write_text(labelled("kN"))
    Path("case.toml").write_text(
        'plane = "stress"\nthickness = 2\nmodulus_unit = "MPa"\n[[experiment]]\n'
        'data = "frame-*.csv"\nboundary."x+" = { ux = "measured", fx = { file = "log" } }\n'
    )
    assert main(["inspect", "case.toml", "--no-plot"]) == 0
    said = capsys.readouterr().out
    assert "frame-2.csv: fx on x+ = 3250 N" in said and "in MPa" in said
