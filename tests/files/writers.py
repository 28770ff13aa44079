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
from scipy.io import savemat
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


def itk_image(path, rng, suffix):
    shape, points, (moved, *_), (spacing, direction, origin) = turned(rng)
    values = moved.reshape(*shape, -1).astype(pick(rng, "f4", "f8"))
    image = SimpleITK.GetImageFromArray(np.moveaxis(values.T, 0, -1), isVector=True)
    image.SetSpacing(spacing)
    image.SetOrigin(origin)
    image.SetDirection(direction.ravel())
    SimpleITK.WriteImage(image, path.with_suffix(suffix), bool(rng.random() < 0.5))
    path.with_suffix(suffix).replace(path)
    to_ras = np.array([-1, -1, 1][: len(shape)]) if ".nii" in suffix else 1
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
WRITERS = {
    long_table: ({}, "text table"),
    gom: ({}, "GOM stage"),
    tecplot: ({}, "Tecplot"),
    insight: ({}, "TSI Insight"),
    davis10: ({}, "DaVis"),
    transformix: ({}, "transformix points"),
    abaqus: ({"deformed": True}, "Abaqus report"),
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
