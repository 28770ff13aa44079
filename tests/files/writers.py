"""Files in each program's layout, with whatever the layout leaves open drawn at random.

A writer takes a path and a generator. It returns the points, and the displacement of each frame,
that reading the file must give.
"""

import bz2
import gzip
import itertools

import h5py
import nibabel
import numpy as np
import SimpleITK
from files.samples import field
from scipy.io import netcdf_file, savemat
from scipy.stats import ortho_group


def pick(rng, *options):
    return options[rng.integers(len(options))]


def series(rng, ndim=None):
    """A lattice's shape, its points (N, d), and one to three frames of displacement."""
    shape = (6, 5, 4)[: ndim or pick(rng, 2, 3)]
    points, moved = field(shape)
    return shape, points, [load * moved for load in (1, 2.5, -2)[: rng.integers(1, 4)]]


def rows(*columns, separator=" "):
    return [separator.join(f"{v:.10g}" for v in row) for row in np.column_stack(columns)]


def save_text(path, rng, lines):
    text = pick(rng, "\n", "\r\n").join(lines) + "\n"
    path.write_bytes(text.encode(pick(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16")))


class Structs(list):
    """An array of structs, where a plain list is a cell array."""


def save_mat7(path, variables, compress=False):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(member) for name, member in value.items()}
        if isinstance(value, Structs):
            records = [tuple(convert(item).values()) for item in value]
            return np.array(records, [(name, object) for name in value[0]])
        if isinstance(value, list):
            return np.fromiter(map(convert, value), object)
        return value

    with path.open("wb") as file:
        savemat(file, convert(variables), do_compression=compress)


def save_mat73(path, variables):
    names = itertools.count()

    def refer(group, name, items):
        references = [[put(file, f"#refs#/{next(names)}", item).ref for item in items]]
        return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, Structs | dict):
            node, kind = group.create_group(name), "struct"
            for key in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(node, key, value[key])
                else:
                    refer(node, key, [item[key] for item in value])
        elif isinstance(value, list):
            node, kind = refer(group, name, value), "cell"
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif not np.size(value):
            node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            node.attrs["MATLAB_empty"] = 1
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_mat(path, rng, variables):
    if rng.random() < 0.4:
        return save_mat73(path, variables)
    return save_mat7(path, variables, compress=rng.random() < 0.5)


def long_table(path, rng):
    _, points, frames = series(rng)
    header = ",".join([*"xyz"[: points.shape[1]], *"uvw"[: points.shape[1]]])
    blocks = [rows(points, moved, separator=",") for moved in frames]
    if label := pick(rng, "", "{},", "Increment {},"):
        name = pick(rng, "step", "Frame", "time [s]" if label == "{}," else "stage")
        lines = [label.format(8 + k) + row for k, block in enumerate(blocks) for row in block]
        order = np.arange(len(lines)).reshape(len(frames), -1).ravel(pick(rng, "C", "F"))
        save_text(path, rng, [f"{name},{header}", *(lines[index] for index in order)])
    else:
        gap = pick(rng, "", "# next", header)
        parts = ([*block[:9], "", *block[9:], gap] for block in blocks)
        save_text(path, rng, [header, *itertools.chain(*parts)])
    return points, frames


def gom(path, rng):
    _, points, frames = series(rng, 3)
    separator, lines = pick(rng, ";", ","), []
    for number, moved in enumerate(frames):
        names = ["id", *"xyz", *(f"displacement_{axis}" for axis in "xyz"), "epsilon_x"]
        lines += ["# Units: length:mm angle:deg", f"# Stage: {number}", separator.join(names)]
        lines += rows(np.arange(120), points + moved, moved, moved[:, 0], separator=separator)
    save_text(path, rng, lines)
    return points, frames


def tecplot(path, rng):
    shape, points, frames = series(rng)
    ndim, packing = len(shape), pick(rng, "POINT", "BLOCK")
    timed, share, meshed, halves = rng.random(4) < 0.5
    spelling = pick(rng, '"{} mm"', '"{} [mm]"', "{}", "{}(mm)")
    names = [spelling.format(name) for name in "XYZ"[:ndim] + "UVW"[:ndim]] + ['"Zone id"']
    gap = pick(rng, " ", "\n")
    lines = [f'TITLE = "a ZONE"{gap}VARIABLES = {pick(rng, ", ", gap).join(names)}']
    parts = np.split(np.arange(len(points)), 1 + halves)
    for time, moved in enumerate(frames):
        for number, part in enumerate(parts, 1):
            sides = (*shape[:0:-1], shape[0] // len(parts))
            zone = [f"{axis}={side}" for axis, side in zip("IJK", sides)]
            if meshed:
                zone = [pick(rng, "N={}, E=2", "Nodes={} Elements=2").format(len(part))]
                zone += ["ZONETYPE=FETRIANGLE"]
            zone += [pick(rng, "DATAPACKING=", "F=FE" if meshed else "F=") + packing]
            zone += [f"SOLUTIONTIME={time}"] * int(timed)
            columns = [*points[part].T, *moved[part].T, np.full(len(part), 7)]
            if share and time:
                zone, columns = [*zone, f"VARSHARELIST=([1-{ndim}]={number})"], columns[ndim:]
            if packing == "POINT":
                body = rows(*columns, separator=pick(rng, " ", ", ", "\t"))
            else:
                cells = 2 if meshed else np.prod(np.array(sides) - 1)
                zone += [f"VARLOCATION=([{len(names)}]=CELLCENTERED)"]
                body = [*rows(np.concatenate(columns[:-1]).reshape(-1, 5)), f"{cells}*7.0"]
            lines += [f'ZONE T="part {number}"{gap}' + ", ".join(zone), *body]
            lines += ["1 2 3", "2 3 4"] * int(meshed)
    save_text(path, rng, [*lines, *pick(rng, [], ["GEOMETRY X=1, Y=1, T=CIRCLE", "2.5"])])
    return points, frames


def insight(path, rng):
    shape, points, (moved, *_) = series(rng)
    place, motion, factor = pick(
        rng, ("mm", "m/s", 1 / 2.5), ("mm", "mm/s", 400), ("pixel",) * 2 + (1,)
    )
    names = [f'"{a} {place}"' for a in "XYZ"[: len(shape)]]
    names += [f'"{a} {motion}"' for a in "UVW"[: len(shape)]]
    head = (
        f'TITLE="C:\\pull\\" VARIABLES={", ".join(names)}, "CHC", DATASETAUXDATA Application="PIV" '
        f'DATASETAUXDATA MicrosecondsPerDeltaT="2500.000000" ZONE I={len(points)}, J=1, F=POINT'
    )
    choice = rng.choice([1, 1, 1, 2, -1, -3], len(points))
    save_text(path, rng, [head, *rows(points, factor * moved, choice, separator=", ")])
    return points[choice > 0], [moved[choice > 0]]


def davis10(path, rng):
    shape, points, (moved, *_) = series(rng)
    unit, factor = pick(rng, ("mm", 1), ("µm", 1e3))
    axes, good = "xyz"[: len(shape)], rng.random(len(points)) < 0.8
    names = [f'"{a} [mm]"' for a in axes] + [f'"V{a} [{unit}]"' for a in axes] + ['"Peak ratio"']
    order, separator = rng.permutation(len(names)), pick(rng, ";", "\t", " ")
    values = np.c_[points, factor * moved * good[:, None], 1 + rng.random(len(points))][:, order]
    head = f"#DaVis 10.x {len(shape)}C vector field 16 5 6 " + separator.join(np.take(names, order))
    body = [
        row.replace(".", mark)
        for mark in pick(rng, ".", ",")
        for row in rows(values, separator=separator)
    ]
    save_text(path, rng, [*pick(rng, [], ["Test 3", ""]), head, *body])
    return points[good], [moved[good]]


def transformix(path, rng):
    _, points, (moved, *_) = series(rng)
    groups = {
        "InputIndex": points.round(),
        "InputPoint": points,
        "OutputIndexFixed": points.round(),
    }
    groups |= {"OutputPoint": points + moved, "Deformation": moved}
    groups |= pick(rng, {}, {"OutputIndexMoving": points.round()})
    cells = [[f"{name} = [ {row} ]" for row in rows(values)] for name, values in groups.items()]
    save_text(path, rng, ["\t; ".join([f"Point\t{n}", *row]) for n, row in enumerate(zip(*cells))])
    return points, [moved]


def abaqus(path, rng):
    shape, points, frames = series(rng)
    axes, lines = range(1, len(shape) + 1), []
    names = [f"COORD.COOR{a}" for a in axes] + ["S.Max. Prin"] + [f"U.U{a}" for a in axes]
    label, under = pick(rng, ("Node Label", ""), ("Node", "Label"))
    tables = np.array_split(np.arange(len(names)), pick(rng, 1, 2))
    for number, moved in enumerate(frames):
        lines += ["*" * 80, "Field Output Report, written today", "", "   Step: Step-1"]
        lines += [f"   Frame: Increment {number}: Step Time = 1.000"]
        for part, values in enumerate(np.split(np.c_[points + moved, moved[:, 0], moved], 2)):
            lines += [f"Field Output reported at nodes for part: P-{part}", ""]
            for columns in tables:
                table = [[label, *np.take(names, columns)], [under, *["@Loc 1"] * len(columns)]]
                table += [["-" * 49]]
                table += [
                    [n, *(f"{v:.8E}" for v in row[columns])] for n, row in enumerate(values, 1)
                ]
                table += [[], ["Minimum", *[0] * len(columns)], ["At Node", *[1] * len(columns)]]
                lines += ["".join(f"{cell:>16}" for cell in row) for row in table]
    save_text(path, rng, lines)
    return points, frames


def scattered(rng, ndim=None):
    """A series whose points form no lattice, so that only the layout says how to take them."""
    shape, points, frames = series(rng, ndim)
    return shape, (points + rng.uniform(-0.3, 0.3, points.shape)).round(4), frames


def clamped(rng, ndim=None):
    """The same, with vectors of zeros that are no mask."""
    shape, points, frames = scattered(rng, ndim)
    return shape, points, [moved * (points[:, :1] > 1) for moved in frames]


def calculix(path, rng, analysis=0):
    _, points, frames = clamped(rng, 3)
    points, digits, wide = points - 4, pick(rng, 2, 3), pick(rng, 5, 10)
    numbers, asked = rng.permutation(99_999)[:120] + 1, rng.random(120) < pick(rng, 0.7, 1)

    def block(nodes, vectors):
        spelt = [
            [np.format_float_scientific(v, 5, False, exp_digits=digits) for v in row]
            for row in vectors
        ]
        cells = ("".join(f"{cell.upper():>12}" for cell in row) for row in spelt)
        return [*(f" -1{node:{wide}}{row}" for node, row in zip(nodes, cells)), " -3"]

    lines = ["    1C", "    1UUSER", f"    2C{120:30}{wide // 10:38}", *block(numbers, points)]
    lines += [f"    3C{1:30}{1:38}", " -1         1    3    0    1", " -2   1   2   3   4", " -3"]
    for step, moved in enumerate(frames, 1):
        for name, values in (("FORC", 9 + moved), ("DISP", moved)):
            lines += [f"  100CL  101 1.000000000{asked.sum():12}{analysis:22}{step:5}{1:12}"]
            lines += [f" -4  {name}        4    1", *(f" -5  D{a}    1    2" for a in "123")]
            lines += block(numbers[asked][::-1], values[asked][::-1])
    save_text(path, rng, [*lines, " 9999"])
    return points[asked], [moved[asked] for moved in frames]


def febio(path, rng):
    _, points, frames = clamped(rng, 3)
    order, separator, lines = rng.permutation(7), pick(rng, " ", ",", ", ", "\t"), []
    names = np.take(["x", "y", "z", "ux", "uy", "uz", "Rx"], order)
    for step, moved in enumerate(frames, 1):
        values = np.c_[points + moved, moved, 7 * moved[:, 0]][:, order]
        lines += [f"*Step  = {step}", f"*Time  = {step / 4}", f"*Data  = {';'.join(names)}"]
        lines += rows(np.arange(1, 121), values, separator=separator)
    save_text(path, rng, lines)
    return points, frames


def comsol(path, rng):
    shape, points, frames = clamped(rng)
    (unit, factor), csv = pick(rng, ("mm", 1), ("m", 1e-3), ("µm", 1e3)), rng.random() < 0.5
    at = pick(rng, " @ t={}", " @ {0}: pressure=1E{0}, thickness=0.25", *[""] * (len(frames) == 1))
    names, columns = list("XYZ"[: len(shape)]), [points]
    for number, moved in enumerate(frames, 1):
        own = [*(f"{name} ({unit})" for name in "uvw"[: len(shape)]), "solid.mises (N/m^2)"]
        names += [name + at.format(number) for name in own]
        columns += [factor * moved, 1e6 * moved[:, 0]]
    facts = {"Model": "a.mph", "Version": "COMSOL 6.2.0.339", "Length unit": "mm"}
    lines = [
        f"% {key},{value}" if csv else f"% {key + ':':20}{value}" for key, value in facts.items()
    ]
    lines += ["% " + (",".join(names) if csv else " ".join(f"{name:24}" for name in names))]
    lines = [*pick(rng, [], ["Test 3"]), *lines]
    save_text(path, rng, [*lines, *rows(*columns, separator="," if csv else "   ")])
    return points, frames


def matchid_stereo(path, rng):
    _, points, (moved, *_) = scattered(rng, 3)
    long = [f"Coordinates.Image {axis} [Pixel]" for axis in "XY"]
    long += [f"coor.{axis} [mm]" for axis in "XYZ"]
    long += ["disp.Horizontal Displacement U [mm]", "disp.Vertical Displacement V [mm]"]
    long += ["disp.Out-Of-Plane: W [mm]"]
    names, separator = pick(rng, long, long[2:], ["x_pic", "y_pic", *"xyzuvw"]), pick(rng, *",;")
    values = np.c_[(40 * points[:, :2]).round(), points + moved, moved][:, -len(names) :]
    save_text(path, rng, [separator.join(names), *rows(values, separator=separator)])
    return points, [moved]


def mudic(path, rng):
    _, points, (moved, *_) = scattered(rng, 2)
    strains = [f"{kind}_strain_{axes}" for kind in ("true", "eng") for axes in ("xx", "yy", "xy")]
    body = rows(np.arange(30), points + moved, moved, rng.random((30, 6)), separator=",")
    save_text(path, rng, [",".join(["id", "x", "y", "ux", "uy", *strains]), *body])
    return points, [moved]


def aramis(path, rng):
    _, points, (moved, *_) = scattered(rng, 3)
    groups = {"Coordinate-undef (x,y,z)": points, "Coord-def (x,y,z)": points + moved}
    groups.pop(pick(rng, "", *groups), None)
    groups["Displ(x,y,z)"] = moved
    names = ", ".join(["Index_x, Index_y", *groups, "Strain (x,y,Major)", "AD-Channel 1 + 2"])
    body = rows(rng.integers(0, 99, (120, 2)), *groups.values())
    body = [row + pick(rng, "", "  1.5 0.5 2.5") for row in body]  # strain needs neighbours
    body = [row.replace(".", mark) for mark in pick(rng, ".", ",") for row in body]
    save_text(path, rng, ["# Stage : 0 - 3", "#  AD-0: 0.1 1.5 kN", f"# {names}", "#", *body])
    return points, [moved]


def pivlab_tecplot(path, rng):
    _, points, (moved, *_) = series(rng, 2)
    label, step = pick(rng, ("m/s", 1), ("m/frame", 0.25), ("m/frame", 40))
    good = rng.random(30) < 0.8
    lines = [
        "# PIVlab, TECPLOT output",
        "# FRAME: 1, conversion factor xy (px -> m): 0.0002, conversion factor uv (px/frame -> "
        f"m/s): {pick(rng, 1, -1) * 2e-4 / step:g}",
        f"# x [m] y [m] u [{label}] v [{label}] isNaN?",
        'VARIABLES = "x", "y", "u", "v", "isNaN"',
        "ZONE I=5, J=6, K=1, F=POINT",
    ]
    save_text(path, rng, [*lines, *rows(points, moved * good[:, None] / step, ~good)])
    return points[good], [moved[good]]


def istra(path, rng):
    _, points, (moved, *_) = scattered(rng, 3)
    placed, tracked, strained = rng.random((3, 120)) < 0.8
    good = placed & tracked
    groups = {
        "coordinate": ((points + moved) * placed[:, None], placed),
        "displacement": (np.where(good[:, None], moved, 3.5), tracked),
        "strain": (moved, strained),
    }
    with h5py.File(path, "w") as file:
        for name, (vectors, mask) in groups.items():
            file[f"{name}s/mask"] = np.uint8(mask).reshape(10, 12)
            for axis, values in zip("xyz", vectors.T.reshape(3, 10, 12)):
                file[f"{name}s/{name}_{axis}"] = values
                file[f"{name}s/{name}_{axis}_rbmr"] = values - 0.1
    return points[good], [moved[good]]


def netcdf(path, rng):
    """Packed, on a square or cubic lattice, so that only the dimensions tell its axes apart."""
    ndim, (unit, factor) = pick(rng, 2, 3), pick(rng, ("mm", 1), ("micrometer", 1e3))
    points, moved = field((4,) * ndim)
    frames, good = [moved, 2 * moved][: pick(rng, 1, 2)], rng.random(len(points)) < 0.8
    order, gap = rng.permutation(ndim), pick(rng, "_FillValue", "missing_value", "valid_min", "")
    axes = ("time", *("xyz"[axis] for axis in order))
    variables = {a: ((a,), np.unique(x), {"units": "mm"}) for a, x in zip("xyz", points.T)}
    variables["time"] = (("time",), np.arange(len(frames), dtype=float), {"units": "s"})
    for name, values in zip("uvw", factor * np.transpose(frames, (2, 0, 1))):
        packing = {"scale_factor": np.float64(1e-7 * factor), "add_offset": values.mean()}
        stored = np.int32(np.round((values - packing["add_offset"]) / packing["scale_factor"]))
        stored[:, ~good] = -(10**8) if gap else -(2**31) + 1
        packing |= {gap: np.int32(-(10**8) + (gap == "valid_min"))} if gap else {}
        stored = stored.reshape(-1, *(4,) * ndim).transpose(0, *order + 1)
        variables[name] = (axes, stored, packing | {"units": unit})
    pick(rng, save_netcdf3, save_netcdf4)(path, variables)
    return points[good], [moved[good] for moved in frames]


def save_netcdf3(path, variables):
    with netcdf_file(path, "w") as file:
        for name, (axes, values, attributes) in variables.items():
            if axes == (name,):
                file.createDimension(name, len(values))
            variable = file.createVariable(name, values.dtype, axes)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)


def save_netcdf4(path, variables):
    with h5py.File(path, "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        for name, (axes, values, attributes) in variables.items():
            dataset = file.create_dataset(name, data=values)
            dataset.attrs.update(attributes)
            if axes == (name,):
                dataset.make_scale(name)
            for dimension, axis in zip(dataset.dims, axes * (len(axes) > 1)):
                dimension.attach_scale(file[axis])


def stacked_arrays(path, rng):
    shape, points, frames = series(rng)
    ndim, end = len(shape), pick(rng, 0, -1)
    meshes = {name: values.reshape(shape) for name, values in zip("xyz", points.T)}
    each = [{name: values.reshape(shape) for name, values in zip("uvw", u.T)} for u in frames]
    stacks = {name: np.stack([frame[name] for frame in each], end) for name in "uvw"[:ndim]}
    variables = pick(
        rng,
        meshes | stacks,
        {name: np.unique(values) for name, values in meshes.items()} | stacks,
        {name: np.stack([values] * len(frames), end) for name, values in meshes.items()} | stacks,
        meshes | {name: [frame[name] for frame in each] for name in stacks},
        {"result": Structs(meshes | frame for frame in each)},
        {"points": points, "displacement": np.stack(frames)},
    )
    save_mat(path, rng, variables | {"specimen": "sheet no. 4", "files": ["a.tif", "b.tif"]})
    return points, frames


def pivlab(path, rng):
    shape, points, frames = series(rng, 2)
    kinds, validated = rng.choice([1.0, 1, 1, 0, 2], len(points)), rng.random() < 0.5
    matrix = lambda values: values.reshape(shape).T
    each = []
    for moved in frames:
        frame = dict(zip(["x", "y", "u_original", "v_original"], np.c_[points, moved].T))
        frame["typevector_original"] = np.minimum(kinds, 1)
        frame |= {
            "u_filtered": moved[:, 0],
            "v_filtered": moved[:, 1],
            "typevector_filtered": kinds,
        }
        absent = () if validated else ("u_filtered", "v_filtered", "typevector_filtered")
        each += [{n: np.empty((0, 0)) if n in absent else matrix(v) for n, v in frame.items()}]
    cells = {name: [frame[name] for frame in each] for name in each[0]}
    units = pick(rng, "[px] respectively [px/frame]", "[m] respectively [m/frame]")
    save_mat(path, rng, cells | {"units": units, "information": ["one", "two", "three"]})
    good = kinds == 1 if validated else kinds > 0
    return points[good], [moved[good] for moved in frames]


def ncorr(path, rng):
    shape, _, frames = series(rng, 2)
    spacing, (unit, size) = pick(rng, 0, 3), pick(rng, ("pixels", 1), ("mm", 0.05))
    points = (spacing + 1) * size * np.indices(shape).reshape(2, -1).T
    inside = rng.random(len(points)) < 0.8
    fields = Structs(
        {
            f"plot_{name}_{kind}": factor * (inside * values).reshape(shape).T
            for name, values in zip("uv", moved.T)
            for kind, factor in (("dic", 1 / size), ("ref_formatted", 1), ("cur_formatted", 0.9))
        }
        for moved in frames
    )
    info = {"spacing": float(spacing), "pixtounits": float(size), "units": unit}
    saved = {"data_dic_save": {"dispinfo": info, "displacements": fields}}
    save_mat(path, rng, saved | {"reference_save": {"gs": np.ones((9, 9))}})
    return points[inside], [moved[inside] for moved in frames]


def aldic(path, rng, **settings):
    shape, points, frames = series(rng)
    mesh = {"coordinatesFEM": points, "coordinatesFEMWorld": 9 - points}
    kind = "DIC" if len(shape) == 2 else "DVC"
    saved = {f"{kind}mesh": mesh, f"{kind}para": {"ImgSeqIncUnit": 4.0} | settings}
    saved |= pick(rng, {}, {"ResultFEMeshEachFrame": [mesh] * len(frames)})
    save_mat(path, rng, saved | {"ResultDisp": [{"U": moved.ravel()} for moved in frames]})
    return points, frames


def turned(rng, ndim=None):
    """A series on a turned or mirrored lattice, and its spacing, direction and origin."""
    shape, _, frames = series(rng, ndim)
    spacing, origin = rng.uniform(1, 3, len(shape)), rng.uniform(-9, 9, len(shape))
    direction = ortho_group.rvs(len(shape), random_state=rng)
    points = origin + np.indices(shape).reshape(len(shape), -1).T @ (direction * spacing).T
    return shape, points, frames, (spacing, direction, origin)


def itk_field(rng):
    shape, points, (moved, *_), (spacing, direction, origin) = turned(rng)
    values = moved.reshape(*shape, -1).astype(pick(rng, "f4", "f8"))
    image = SimpleITK.GetImageFromArray(np.moveaxis(values.T, 0, -1), isVector=True)
    image.SetSpacing(spacing)
    image.SetOrigin(origin)
    image.SetDirection(direction.ravel())
    return image, points, moved


def itk_transform(path, rng):
    image, points, moved = itk_field(rng)
    transform = SimpleITK.DisplacementFieldTransform(
        SimpleITK.Cast(image, SimpleITK.sitkVectorFloat64)
    )
    transform = pick(rng, transform, SimpleITK.CompositeTransform([transform]))
    SimpleITK.WriteTransform(transform, str(path.with_suffix(".h5")))
    path.with_suffix(".h5").replace(path)
    return points, [moved]


def itk_image(path, rng, suffix):
    image, points, moved = itk_field(rng)
    SimpleITK.WriteImage(image, path.with_suffix(suffix), bool(rng.random() < 0.5))
    path.with_suffix(suffix).replace(path)
    to_ras = np.array([-1, -1, 1][: points.shape[1]]) if ".nii" in suffix else 1
    return points * to_ras, [moved * to_ras]


def metaimage(path, rng):
    return itk_image(path, rng, pick(rng, ".mha", ".mhd"))


def itk_nrrd(path, rng):
    return itk_image(path, rng, pick(rng, ".nrrd", ".nhdr"))


def itk_nifti(path, rng):
    return itk_image(path, rng, pick(rng, ".nii", ".nii.gz"))


def nrrd(path, rng):
    shape, points, frames, (spacing, direction, origin) = turned(rng, 3)
    spell = lambda vectors: [f"({row})" for row in rows(vectors, separator=",")]
    basis = pick(rng, np.eye(3), ortho_group.rvs(3, random_state=rng))  # one vector to a column
    values = (np.stack(frames, axis=1) @ basis).reshape(*shape, len(frames), 3)
    order = pick(rng, [4, 0, 1, 2, 3], [0, 1, 2, 3, 4], [3, 4, 0, 1, 2])
    endian, encoding = pick(rng, "little", "big"), pick(rng, "raw", "gzip", "bzip2", "ascii")
    along = lambda words: " ".join(str(words[axis]) for axis in order)
    header = {
        "type": "double",
        "dimension": 5,
        "space": pick(rng, "right-anterior-superior", "LPS", "scanner-xyz"),
        "sizes": along(values.shape),
        "space directions": along([*spell((direction * spacing).T), "none", "none"]),
        "kinds": along(["domain"] * 3 + ["list", "vector"]),
        "endian": endian,
        "encoding": encoding,
        "space origin": spell([origin])[0],
        "measurement frame": " ".join(spell(basis.T)),
    }
    flat = values.transpose(order).ravel("F")
    data = flat.astype(np.dtype(float).newbyteorder(endian)).tobytes()
    packers = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}
    data = packers[encoding](data) if encoding in packers else "\n".join(rows(flat)).encode()
    lines = "".join(f"{key}: {value}\n" for key, value in header.items())
    path.write_bytes(f"NRRD0005\n{lines}\n".encode() + data)
    return points, frames


def niftyreg(path, rng, kind=None):
    shape, points, frames, (spacing, direction, origin) = turned(rng)
    ndim, affine, kind = len(shape), np.eye(4), kind or pick(rng, 0, 1)
    affine[:ndim, :ndim], affine[:ndim, 3] = direction * spacing, origin
    values = np.stack([moved + points * (kind == 0) for moved in frames], axis=1)
    image = nibabel.Nifti2Image(values.reshape(*(*shape, 1)[:3], len(frames), ndim), affine)
    image.header.set_intent("vector", name="NREG_TRANS")
    image.header["intent_p1"] = kind
    image.set_qform(affine, 1)
    path.write_bytes(pick(rng, bytes, gzip.compress)(image.to_bytes()))
    return points, frames


# With the options that each needs, and the format that it is to be recognised as.
def spm(path, rng):
    """A deformation y_*.nii: the position in RAS that each voxel maps to."""
    affine = np.eye(4)
    affine[:3] = np.c_[ortho_group.rvs(3, random_state=rng) * [1, 1.5, 2], rng.uniform(-3, 3, 3)]
    points = nibabel.affines.apply_affine(affine, np.indices((6, 5, 4)).reshape(3, -1).T)
    moved = field((6, 5, 4))[1]
    image = nibabel.Nifti1Image((points + moved).reshape(6, 5, 4, 1, 3), affine)
    image.header.set_intent("vector", name="Mapping")
    path.write_bytes(image.to_bytes())
    return points, [moved]


WRITERS = {
    spm: ({}, "SPM"),
    long_table: ({}, "text table"),
    gom: ({}, "GOM stage"),
    tecplot: ({}, "Tecplot"),
    insight: ({}, "TSI Insight"),
    davis10: ({}, "DaVis"),
    transformix: ({}, "transformix points"),
    abaqus: ({"deformed": True}, "Abaqus report"),
    calculix: ({}, "CalculiX"),
    febio: ({}, "FEBio"),
    comsol: ({}, "COMSOL"),
    matchid_stereo: ({}, "MatchID"),
    mudic: ({}, "muDIC"),
    aramis: ({}, "ARAMIS"),
    pivlab_tecplot: ({}, "PIVlab"),
    istra: ({}, "Istra4D"),
    netcdf: ({}, "netCDF"),
    itk_transform: ({}, "ITK transform"),
    stacked_arrays: ({}, "MAT"),
    pivlab: ({}, "PIVlab"),
    ncorr: ({}, "Ncorr"),
    aldic: ({}, "ALDIC"),
    metaimage: ({}, "MetaImage"),
    itk_nrrd: ({}, "NRRD"),
    itk_nifti: ({}, "NIfTI"),
    nrrd: ({}, "NRRD"),
    niftyreg: ({}, "NiftyReg"),
}
