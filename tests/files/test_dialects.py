"""A table gives the same measurement however it was saved, or an error that says why not."""

import numpy as np
import openpyxl
import pytest
from files.samples import assert_holds, field, write

import inverse
from inverse import InputError

NAMES = [
    ("{a}", "u{a}"),
    ("{a}", "{c}"),
    ("{a}-coordinate", "{a}-displacement"),
    ("Position {a}", "Displacement {a}"),
    ("pos_{a}", "d{a}"),
    ("{a}0", "disp_{a}"),
    ("Points:{i}", "displacement:{i}"),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
GAPS = ["nan", "NaN", "-nan(ind)", "1.#QNAN", "#N/A", "NA", "inf"]
TITLES = ["Tensile test 3", "# saved 2024-03-01 12:30", "Specimen: 5; load 2,5 kN", "", "ROI 1 2 3"]


def random_table(rng):
    """Rows of cells in a random dialect, and the field that they hold."""

    def pick(options):
        return options[rng.integers(len(options))]

    ndim = pick([2, 3])
    points, displacement = field((6, 5, 4)[:ndim])
    separator = pick([",", ";", "\t", " ", ", ", "|"])
    comma = "," not in separator and rng.random() < 0.5
    unit, factor = pick([("", 1), ("mm", 1), ("µm", 1e3), ("um", 1e3), ("m", 1e-3)])
    labelled = pick(["{} [{}]", "{} ({})", "{}_{}", "{}/{}"]) if unit else "{}"
    case, quote = pick([str, str.upper, str.lower, str.title]), pick(["{}", '"{}"'])
    header = [
        labelled.format(case(style.format(a="xyz"[i], c="uvw"[i], i=i)), its_unit)
        for style, its_unit in zip(pick(NAMES), ("mm", unit))
        for i in range(ndim)
    ]
    header = [f'"{name}"' if " " in name else quote.format(name) for name in [*header, "quality"]]
    spelling = pick(["{:.12g}", "{:.10f}", "{:+.9E}"])

    def cells(values):
        numbers = [spelling.format(value) for value in values]
        return [quote.format(n.replace(".", ",") if comma else n) for n in numbers]

    rows = [cells(row) for row in np.c_[points, factor * displacement, rng.random(len(points))]]
    rows += [rows[index] for index in rng.integers(len(rows), size=pick([0, 4]))]
    gap = pick(GAPS + [""] * (separator != " "))
    rows += [cells(99 + rng.random(ndim)) + [gap] * (ndim + 1) for _ in range(pick([0, 3]))]
    order, end = rng.permutation(len(header)), pick(["", separator])
    lines = [separator.join(row[i] for i in order) + end for row in [header, *rows]]
    body = [*lines[1:], *[pick(["", " ", separator * 3])] * pick([0, 2])]
    rng.shuffle(body)
    lines = [*rng.choice(TITLES, pick([0, 1, 3])), lines[0], *body, *pick([[], ["End of data"]])]
    return (pick(["\n", "\r\n", "\r"]).join(lines) + "\n").encode(pick(ENCODINGS)), ndim


@pytest.mark.parametrize("seed", range(10))
def test_random_dialects_are_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(30):
        contents, ndim = random_table(rng)
        (tmp_path / "table").write_bytes(contents)
        assert_holds(inverse.read(tmp_path / "table"), *field((6, 5, 4)[:ndim]))


@pytest.mark.parametrize(("separator", "mark"), [",.", ";,", "\t.", " ,"])
def test_a_long_table_is_the_same_in_its_plain_and_its_odd_stretches(tmp_path, separator, mark):
    points, moved = field((50, 40))
    cells = [
        [*(f"{v:.10g}".replace(".", mark) for v in row), "ok?"] for row in np.c_[points, moved]
    ]
    cells[700][3] = cells[700][3].replace("-", "\u2212")
    cells[900][2:4] = "#N/A", "nan"
    header = ["x", "y", "u", "v", "note"]
    rows = [header, *cells[:300], [""] * 5, *cells[300:1500], header, *cells[1500:]]
    found = read(tmp_path, "".join(separator.join(row) + "\n" for row in rows))
    assert_holds(found, np.delete(points, 900, 0), np.delete(moved, 900, 0))
    assert found.dropped == {"text, not a point": 1, "without a displacement": 1}
    cells[1800][1] = "1O"
    with pytest.raises(InputError, match="Line 1804: '1O' under 'y'"):
        read(tmp_path, "".join(separator.join(row) + "\n" for row in rows))


def test_random_damage_is_read_or_refused_but_never_crashes(tmp_path):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(200):
        contents = bytearray(random_table(rng)[0])[: rng.integers(1, 600)]
        for place in rng.integers(len(contents), size=4):
            contents[place] = rng.choice(list(b'\n\0",; \t-#x\xff'))
        (tmp_path / "table").write_bytes(contents)
        try:
            assert np.isfinite(inverse.read(tmp_path / "table").points).all()
        except InputError:
            refused += 1
    assert 20 < refused < 200


def read(tmp_path, text, **options):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return inverse.read(tmp_path / "table.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "x;y;ux;uy\n1.234,5;2;0,5;-1\n",
        'x,y,ux,uy\n"1,234.5",2,.5,\u22121\n',
        'x,y,ux,uy\n"1234,5",2,"0,5",-1\n',
        "x;y;ux;uy\n1\u00a0234,5;2;5,0D-01;(1)\n",
        "sep=;\nx;y;ux;uy\n1'234.5;2;0.5;1-\n",
        "x,y,ux,uy\nmm,mm,µm,µm\n1234.5,2,500,-1000\n",
        '"x\n[mm]","y\n[mm]",ux [cm],uy [cm]\n1234.5,2,0.05,-0.1\n',
        "x [mm] y [mm] u [µm] v [µm]\n1234.5 2 500 -1000\n",
        "2024,3,1,12\nx [mm],y [mm],ux,uy\n[mm],[mm],[-],[-]\n1234.5,２,０．５,－１\n",
        "# x y ux uy\n1234.5,2,0.5,-1\n",
        "# x y ux uy\n1234.5 2 0.5 -1\n",
        ",x,y,ux,uy,label\n0,1234.5,2,0.5,-1,left edge\nMean,1,1,1,1,\n",
        'TITLE = "a"\nVARIABLES = "x", "y", "u", "v"\nZONE T="b", I=1, J=1\n1234.5 2 0.5 -1\n',
        "x,y,ux,uy\n1234.5,2,0.5,-1\nx,y,ux,uy\n3,4,0.",
        "x [mm],y,ux,uy\n1234.5,2 mm,500 µm,-1 mm\n",
        "Position,,Displacement,\nx,y,x,y\n1234.5,2,0.5,-1\n",
        "x,y,Displacement,\n,,x,y\n1234.5,2,0.5,-1\n",
        "Position [mm];;Displacement [µm];\nx;y;u;v\n1234,5;2;500;-1000\n",
        "Position,Position,Displacement,Displacement\nX,Y,X,Y\nmm,mm,µm,µm\n1234.5,2,500,-1e3\n",
        "mm,mm,µm,µm\nx,y,u,v\n1234.5,2,500,-1000\n",
        '"Plate, 5 inches\nx,y,ux,uy\n1234.5,2,0.5,-1\n',
        "Test 1 2 3 4 5 of 2024\nx,y,ux,uy\n1234.5,2,0.5,-1\n",
        "u v in mm\nx[mm] y ux uy\n1234.5 2 0.5 -1\n",
        "X position  Y position  X displacement  Y displacement\n1234.5 2 0.5 -1\n",
        "Export of x, y, u, v\nx;y;ux;uy\n1234,5;2;0,5;-1\n",
        "Scale;0,05;0,05;1\nx,y,ux,uy\n1234.5,2,0.5,-1\n",
        "x,y,ux,uy,note\n1234.5,2,0.5,-1,a;b\n",
    ],
)
def test_spellings(tmp_path, text):
    assert_holds(read(tmp_path, text), [[1234.5, 2]], [[0.5, -1]])


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("x;y;u;v\n1,500;2;3;4\n", "option decimal", {"decimal": ","}),
        (
            "a,b,c,d\n1.5,2,3,4\n",
            "option columns",
            {"columns": {"x": "a", "y": "B", "ux": 3, "uy": "4"}},
        ),
        ("1.5,2,3,4\n", "option columns", {"columns": {"x": 1, "y": 2, "ux": 3, "uy": 4}}),
        ("x,y,u,v,dx,dy\n1.5,2,0,0,3,4\n", "'u'.*'dx'", {"columns": {"ux": "dx", "uy": "dy"}}),
        (
            "x [mm],y [mm],u [px],v [px]\n1.5,2,6,8\n",
            "displacement_scale",
            {"displacement_scale": 0.5},
        ),
        ("Displacement in µm\nx,y,u,v\n1.5,2,3e3,4e3\n", "in µm", {"displacement_scale": 1e-3}),
        ("x,y,u [µm],v [µm]\n1.5,2,3000,4000\n", "option unit", {"unit": "mm"}),
        ("x,y,u,v,mask\n1.5,2,3,4,1\n5,6,7,8,0\n", "valid=mask", {"columns": {"valid": "mask"}}),
        (
            "x,y,u,v,flag\n1.5,2,3,4,0\n5,6,7,8,1\n",
            "invalid=flag",
            {"columns": {"invalid": "flag"}},
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, text, message, options):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
    assert_holds(read(tmp_path, text, **options), [[1.5, 2]], [[3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,y,ux,uy\n", "No rows of numbers"),
        ("x,y,ux,uy\n1,2,3,4\n1,3,O.5,4\n", "Line 3: 'O.5' under 'ux'"),
        ("x;y;ux;uy\n1;2;0,5;4\n1;3;0.5;4\n", "Line 3: '0.5'.*decimal comma"),
        ("x;y;ux;uy\n1;2;0,5;4\n1;3;1.500;4\n1;4;0.250;4\n", "decimal comma"),
        ("x,y,ux,uy\n1,2,0,5,0,25\n", "Line 2 has 6 values"),
        ("x y ux uy\n1 2 3 4\n1 3 4\n2 2 3 4\n", "Line 3 has 3 values"),
        ("x [mm],y [mm],u,v\nm,m,m,m\n1,2,3,4\n", "units says m under"),
        ("x,y,ux,uy\n1,2,nan,nan\n", "No valid point"),
        ("x,y,u_1,v_1,u_2,v_2\n1,2,3,4,5,6\n", "'u_2', 'v_1'.*option columns"),
        ("x1,y1,x2,y2,u,v\n1,2,3,4,5,6\n", "'x2', 'y1'.*option columns"),
        ("x,y,exx,eyy\n1,2,3,4\n", "no displacement"),
        ("step,x,y,ux,uy\n1,1,2,3,4\n2,1,2,6,8\n", "2 frames.*option stage"),
        ("x,y,ux,uy,weight\n1,2,3,4,-1\n", "weights"),
    ],
)
def test_damage_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, text)


def test_one_component_and_weights(tmp_path):
    measurement = read(tmp_path, "x,z,uz,weight\n1,2,3,4\n1,3,5,0\n")
    assert_holds(measurement, [[1, 2]], [[np.nan, 3]])
    assert measurement.weights.tolist() == [4] and measurement.dropped == {"without weight": 1}


def test_options_change_the_frame(tmp_path):
    points, moved = field()
    path = write(tmp_path / "a.csv", "x [px],y [px],u [px],v [px]", points + moved, moved)
    measurement = inverse.read(path, scale=0.1, unit="mm", flip_y=True, deformed=True)
    assert_holds(measurement, points * [0.1, -0.1], moved * [0.1, -0.1])
    assert measurement.unit == "mm"
    with pytest.raises(InputError, match="option scale"):
        inverse.read(path, unit="mm")
    path = write(tmp_path / "b.csv", "x [mm],y [mm],u,v", points, moved)
    assert_holds(inverse.read(path, unit="m"), points / 1e3, moved / 1e3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flipy": True}, "flip_y"),
        ({"flip_y": "no"}, "true or false"),
        ({"scale": -1}, "positive"),
        ({"columns": {"uxx": "u"}}, "'ux'"),
        ({"columns": {"ux": "w"}}, "no column 'w'"),
        ({"columns": {"ux": 0}}, "from 1 to 4"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "x,y,u,v\n1,2,3,4\n", **options)


def test_workbook(tmp_path):
    points, moved = field()
    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    for title, factor in (("first", 1e3), ("second", 2e3)):
        sheet = book.create_sheet(title)
        for row in (["Specimen", 3], [], [None, "X [mm]", "Y [mm]", "U [µm]", "V [µm]"]):
            sheet.append(row)
        for row in np.c_[points, factor * moved]:
            sheet.append([None, *row])
        book.save(tmp_path / title)
    assert_holds(inverse.read(tmp_path / "first"), points, moved)
    with pytest.raises(InputError, match="first, second.*option sheet"):
        inverse.read(tmp_path / "second")
    assert_holds(inverse.read(tmp_path / "second", sheet="second"), points, 2 * moved)
