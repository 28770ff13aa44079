"""From a table to a measurement: columns, units, valid rows and the frame."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from inverse.data.measurement import Measurement
from inverse.errors import InputError
from inverse.readers import geometry, units, validity
from inverse.readers.columns import COMPONENTS, COORDINATES, assign
from inverse.readers.complexes import joined
from inverse.readers.names import FREQUENCY_KEYS, parse
from inverse.readers.options import Options
from inverse.readers.programs import identify
from inverse.readers.programs.program import Program
from inverse.readers.table import Table

_FAR = 1e30  # no position, but a filler or damage


@dataclass
class Stage:
    """Every row of a table, valid or not, in one unit."""

    table: Table
    program: Program
    roles: dict[str, int]
    points: np.ndarray
    displacement: np.ndarray
    unit: str | None
    velocity: bool
    deformed: bool  # the points are
    to_ras: np.ndarray | None
    window: float | None

    @property
    def is_complex(self) -> bool:
        """Whether the file's own values are."""
        return _is_complex(self.table, self.roles)

    def take(self, rows: np.ndarray) -> "Stage":
        """A stage of these rows alone."""
        points, displacement = self.points[rows], self.displacement[rows]
        return replace(self, table=self.table.take(rows), points=points, displacement=displacement)


def stage(table: Table, options: Options) -> Stage:
    """Pick a table's coordinates and displacement."""
    if table.fault or not len(table.columns[0]):
        raise InputError(table.fault or "It holds no points.")
    _join_complex(table)
    program = identify(table, options)
    roles = assign(table, program, options.columns or {})
    axes = [axis for axis in range(3) if COORDINATES[axis] in roles]
    if axes != [0, 1] and len(axes) == 2:
        first, second = (COORDINATES[axis] for axis in axes)
        table.notes.append(f"The points lie in a plane: {first} is called x, and {second} is y.")
        if axes == [0, 2] and "uy" in roles and "uz" not in roles:
            roles["uz"] = roles.pop("uy")  # x, z, u, v
    places = [roles[COORDINATES[axis]] for axis in axes]
    wave = bool(options.frequency) or _is_complex(table, roles)
    for axis in (axis for axis in range(3) if axis not in axes and COMPONENTS[axis] in roles):
        if wave:
            axes.append(axis)
        else:
            unused = table.label(roles.pop(COMPONENTS[axis]))
            table.notes.append(f"{unused}, out of the points' plane, is ignored.")

    moves = {i: roles[COMPONENTS[axis]] for i, axis in enumerate(axes) if COMPONENTS[axis] in roles}
    components = [parse(table.names[column]) for column in moves.values()]
    units.reject_loose_unit(table.preamble, components, options)
    for_points, for_motion, unit, notes = units.conversion(
        [parse(table.names[column]) for column in places],
        components,
        units.stated_unit(table.preamble) or (None if options.columns else program.unit),
        options,
    )
    table.notes += notes
    # Stored column by column, in which order NumPy is several times quicker over a point's axes.
    points = np.stack([table.column(column) for column in places]).T
    points *= for_points
    for column, values in zip(places, points.T):  # a large table's coordinates are held once
        table.columns[column] = values
    displacement = np.full((len(points), len(axes)), np.nan, complex if wave else float, "F")
    for (axis, column), factor in zip(moves.items(), for_motion):
        displacement[:, axis] = validity.without_fillers(table.column(column, wave)) * factor
    if wave and (options.positions or options.deformed or options.reference):
        raise InputError(
            "A wave's points stay in place. Leave out positions, deformed and reference."
        )
    if table.positions or options.positions:
        displacement -= points
        table.notes.append("The vectors are deformed positions: the points were subtracted.")
    if options.flip_uy:
        displacement[:, 1] = 0.0 - displacement[:, 1]
        table.notes.append("uy was stored against the y axis, and has changed sign.")
    velocity = not wave and units.is_velocity(components, options)  # it obeys the same equation
    deformed = bool(moves) and not wave and _is_deformed(table, program, places[0], options)
    if deformed and (velocity or table.positions or options.positions):
        raise InputError(
            "Only a displacement leads back from deformed points. Set deformed to false."
        )
    to_ras = None
    swapped = places != axes[: len(places)]  # by the option columns
    if table.to_ras is not None and not swapped:
        to_ras = table.to_ras @ np.diag([*[1 / for_points[0]] * 3, 1])
    window = float(table.window * for_points[0]) if table.window and not options.columns else None
    return Stage(
        table, program, roles, points, displacement, unit, velocity, deformed, to_ras, window
    )


def _join_complex(table: Table) -> None:
    readable = [n for n in range(len(table.names)) if n not in table.unreadable]
    taken = [parse(name).text for name in table.names]
    for name, values in joined({table.names[n]: table.columns[n] for n in readable}):
        if parse(name).text not in taken:
            table.add(name, values)


def _is_complex(table: Table, roles: dict[str, int]) -> bool:
    return any(np.iscomplexobj(table.columns[roles[name]]) for name in COMPONENTS if name in roles)


def _is_deformed(table: Table, program: Program, x: int, options: Options) -> bool:
    if options.deformed is not None or not program.deformed:
        return bool(options.deformed)
    suspect = table.keys()[x] in program.deformed.split()
    if suspect and program.doubt:
        raise InputError(
            f"{program.doubt} Set the option deformed to true if the coordinates are deformed "
            "ones, and to false if they are not."
        )
    return suspect


def _left_a_lattice(points: np.ndarray, displacement: np.ndarray) -> bool:
    """Whether the points line up in rows and columns only once their displacement is taken off."""
    points, displacement = points[:20_000, :2], displacement[:20_000, :2]
    if np.isnan(displacement).any() or not (step := 1e-3 * np.ptp(displacement, axis=0).max()):
        return False
    before = points - displacement
    if (np.ptp(before, axis=0) < np.ptp(points, axis=0) / 2).any():  # they would merely crowd
        return False
    steps = np.diff(np.sort(np.round([points.T / step, before.T / step])))
    lines = 1 + np.count_nonzero(steps, axis=2)
    fewer = np.divide(lines[0], lines[1])
    return bool(fewer.min() >= 2 and fewer.max() >= 3)


def join(loaded: Stage, reference: Stage) -> None:
    """Give a list of deformed positions its displacement from the unloaded one, by point id."""
    if loaded.roles.keys() & set(COMPONENTS):
        raise InputError("It holds displacement already. Leave out the option reference.")
    if (loaded.unit, loaded.points.shape[1]) != (reference.unit, reference.points.shape[1]):
        raise InputError("The two stages differ in unit or dimension. Export them alike.")
    ids, reference_ids = _ids(loaded), _ids(reference)
    order = np.argsort(reference_ids)
    partner = order[np.searchsorted(reference_ids, ids, sorter=order).clip(max=len(order) - 1)]
    found = reference_ids[partner] == ids
    if not found.any():
        raise InputError("It shares no point id with the reference stage.")
    loaded.displacement = np.where(
        found[:, None], loaded.points - reference.points[partner], np.nan
    )
    loaded.points = np.where(found[:, None], reference.points[partner], loaded.points)
    loaded.table.notes += reference.table.notes
    if lost := int(np.sum(~np.isin(reference_ids, ids))):
        loaded.table.dropped["lost since the reference stage"] = lost


def _ids(stage: Stage) -> np.ndarray:
    if "id" not in stage.roles:
        raise InputError(
            "Both stages need an id column to be joined. Name it in the option columns."
        )
    ids = stage.table.column(stage.roles["id"])
    if (np.diff(ids) > 0).all():
        return ids
    distinct = np.unique(np.c_[ids, stage.points][np.isfinite(ids)], axis=0)[:, 0]
    if len(twice := distinct[1:][np.diff(distinct) == 0]):
        raise InputError(f"The id {twice[0]:g} names two different points in one stage.")
    return ids


def measurement(stage: Stage, options: Options, source: str, number: int = 1) -> Measurement:
    """The valid rows of a stage, in the frame that the options ask for."""
    table, program, roles = stage.table, stage.program, stage.roles
    if not roles.keys() & set(COMPONENTS) and not options.reference:
        raise InputError(
            f"It has coordinates but no displacement among {table.listing()}. If it is one stage "
            "of a point list, give the unloaded stage as the option reference. Otherwise name "
            "the displacement with the option columns, such as ux=NAME,uy=NAME."
        )
    rows, points, displacement, dropped = _valid_rows(stage, options)
    wave = np.iscomplexobj(displacement)
    unsaid = options.deformed is None and not (stage.velocity or options.reference or wave)
    deformed = stage.deformed or (unsaid and _left_a_lattice(points, displacement))
    if deformed:
        points = points - np.nan_to_num(displacement)
        partly = ", where it was measured" if np.isnan(displacement).any() else ""
        table.notes.append(
            f"The coordinates are deformed positions: the displacement was subtracted{partly}."
            if stage.deformed
            else "The coordinates are deformed positions: they form a lattice once the "
            "displacement is subtracted. If they are not, set the option deformed to false."
        )
    frame = table.frame or program.frame
    if options.columns and program.two_frames:
        frame = None
    to_ras = stage.to_ras
    through = np.nan_to_num(displacement[:, 2:]).any()
    flat = not np.ptp(points[:, 2:], axis=0).any()
    if flat and (wave or not through):  # two dimensions, stored in three
        if to_ras is not None and table.to_ras is not None:
            across = table.to_ras[:, 2] * table.stated.get("slice thickness", 1)
            to_ras = np.c_[to_ras[:, :2], across, to_ras @ [0, 0, points[0, 2:].sum(), 1]]
        points, displacement = points[:, :2], displacement[:, : 2 + through]
        roles = {r: column for r, column in roles.items() if r not in ("z", "uz")[: 2 - through]}
    notes = [program.note] if program.note and not options.columns else []
    for name, values in zip(COMPONENTS, displacement.T):
        if np.isnan(values).all():
            notes.append(f"No values of {name} were found: it is taken as not measured.")
    found = Measurement(
        points,
        displacement,
        table.column(roles["weight"])[rows] if "weight" in roles else None,
        source=source,
        format=program.name,
        columns={
            r: table.label(roles[r]) for r in sorted(roles, key=roles.__getitem__) if r != "id"
        },
        unit=stage.unit,
        frame=frame,
        quantity="velocity" if stage.velocity else "displacement",
        dropped=dropped,
        notes=(*notes, *table.notes),
        to_ras=to_ras,
        frequency=np.ravel(options.frequency)[0] if stage.is_complex else None,  # not a snapshot
        window=stage.window,
        deformed=deformed,
        header=_header(table, roles),
        number=number,
    )
    return geometry.arranged(found, options)


def _header(table: Table, roles: dict[str, int]) -> dict[str, float]:
    """What a frame states above its rows, or repeats in each of them. A frequency is put in Hz."""
    header = dict(table.stated)
    for index, (name, values) in enumerate(zip(table.names, table.columns)):
        other = name and index not in (*roles.values(), *table.unreadable)
        if other and (values == values[0]).all():
            header[name] = float(values[0].real)
    for name in [name for name in header if parse(name).key in FREQUENCY_KEYS]:
        header["frequency"] = header.pop(name) * (1e3 if parse(name).unit == "kHz" else 1)
    return header


def _valid_rows(
    stage: Stage, options: Options
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, int]]:
    """The indices of the valid rows, their points and displacement, and what was dropped."""
    table, points, displacement = stage.table, stage.points, stage.displacement
    rows, dropped = np.arange(len(points)), Counter(table.dropped)

    def drop(reason: str, bad: np.ndarray) -> None:
        nonlocal rows, points, displacement
        if not bad.any():
            return
        dropped[reason] += int(bad.sum())
        rows, points, displacement = (
            a.T.compress(~bad, -1).T for a in (rows, points, displacement)
        )
        if not len(rows):
            counts = ", ".join(f"{count} {reason}" for reason, count in (+dropped).items())
            raise InputError(f"No valid point is left: {counts}.")

    for reason, bad in validity.marked_invalid(table, stage.program, stage.roles, displacement):
        drop(reason, bad[rows])
    drop("without a position", ~np.all((points > -_FAR) & (points < _FAR), axis=1))
    drop("without a displacement", np.isnan(displacement).all(axis=1))
    if "weight" in stage.roles:
        weights = table.column(stage.roles["weight"])[rows]
        drop("without weight", np.isnan(weights) | (weights == 0))

    repeated, rivals = validity.repeats(points, displacement)
    drop("repeated", repeated)
    if rivals:
        table.notes.append(f"{rivals} points repeat a position with another displacement; kept.")

    zeros = stage.program.drop_zeros if options.drop_zeros is None else options.drop_zeros
    if zeros:
        drop("stored as zeros", validity.blank(displacement))
    elif zeros is None:
        drop("stored as zeros", validity.placeholder_zeros(points, displacement))
    if dropped["stored as zeros"] and options.drop_zeros is None:
        table.notes.append(
            "Vectors of exact zeros were taken for masked points. If they were measured, set the "
            "option drop_zeros to false."
        )
    return rows, points, displacement, dict(+dropped)
