"""Draws the sketches of recipes.md: python docs/sketches.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon

FOLDER = Path(__file__).parent / "sketches"
BODY, FEATURE, CONTACT, MEASURED = "#ececec", "#e9c46a", "crimson", "royalblue"


def box(left, right, bottom, top):
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], float)


def arc(x, y, radius, start=0, end=360):
    angles = np.radians(np.linspace(start, end, 90))
    return np.c_[x + radius * np.cos(angles), y + radius * np.sin(angles)]


def fill(axes, outline, colour=BODY, edge="black", **style):
    axes.fill(*outline.T, facecolor=colour, edgecolor=edge, **style)


def dots(axes, outline, step, keep=lambda x, y: True):
    """A lattice of measured points, which stops short of the outline."""
    middle, lines = (outline.min(axis=0) + outline.max(axis=0)) / 2, step * np.arange(-40, 41)
    points = middle + np.stack(np.meshgrid(lines, lines), axis=-1).reshape(-1, 2)
    inside = [Polygon(outline).contains_points(points + way) for way in arc(0, 0, 0.4 * step)]
    axes.plot(*points[np.all(inside, axis=0) & keep(*points.T)].T, ".", color="0.4", markersize=1.5)


def contact(axes, line):
    axes.plot(*np.transpose(line), color=CONTACT, linewidth=4, solid_capstyle="butt")


def label(axes, x, y, text, align="center", colour="black"):
    axes.text(x, y, text, ha=align, va="center", color=colour, fontsize=10)


def force(axes, tail, head, text):
    axes.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": CONTACT, "lw": 2})
    axes.update_datalim([tail, head])
    upright = tail[0] == head[0]
    offset, align = ((8, -4), "left") if upright else ((0, 8), "center")
    middle = np.mean([tail, head], axis=0)
    axes.annotate(text, middle, offset, textcoords="offset points", ha=align, color=CONTACT)


def tension(axes):
    shoulder = np.r_[arc(12, 30, 25, 270, 306.9), [[45, 10]]]
    half = np.r_[shoulder[::-1] * [-1, 1], shoulder]
    fill(axes, outline := np.r_[half, half[::-1] * [1, -1]])
    fill(axes, np.array([[-1, -5], [4, -5], [7, 5], [2, 5]]), FEATURE, "none")
    dots(axes, outline, 2, lambda x, y: abs(x) < 32)
    for side in (-1, 1):
        contact(axes, side * np.array([[40, 10], [45, 10], [45, -10], [40, -10]]))
    force(axes, (46, 0), (60, 0), "400 N")
    label(axes, 4, 8, "weld")


def bending(axes):
    fill(axes, outline := box(-50, 50, 0, 20))
    dots(axes, outline, 2, lambda x, y: abs(x) < 30)
    for x, y, side in [(-40, 0, -1), (40, 0, -1), (0, 20, 1)]:
        fill(axes, arc(x, y + 3 * side, 3), "white", "0.5")
        contact(axes, [[x - 2, y], [x + 2, y]])
    force(axes, (0, 37), (0, 26), "160 N")


def strip(axes):
    fill(axes, box(-8, 32, 0, 12), "white", "0.5", linestyle="--")
    fill(axes, outline := box(0, 24, 0, 12))
    dots(axes, outline, 1.5)
    for x in (0, 24):
        contact(axes, [[x, 0], [x, 12]])
    force(axes, (33, 6), (45, 6), "log.csv")


def coupons(axes):
    for left, angle in [(0, 0), (30, 45), (60, 90)]:
        fill(axes, outline := box(left, left + 24, 0, 12))
        for shift in np.arange(-15, 15, 2):
            line = left + 12 + 6j + (np.linspace(-15, 15, 300) + 1j * shift) * 1j ** (angle / 90)
            fibre = np.c_[line.real, line.imag]
            axes.plot(*fibre[Polygon(outline).contains_points(fibre)].T, color="0.6", linewidth=0.7)
        for x in (left, left + 24):
            contact(axes, [[x, 0], [x, 12]])
        label(axes, left + 12, -3, f"{angle}°")


def crack(axes):
    fill(axes, outline := box(-20, 20, -25, 25))
    dots(axes, outline, 2.5, lambda x, y: (x > -5) | (abs(y + 3 - 0.466 * (x + 20)) > 1.5))
    axes.plot([-20, -5.5], [-3, 3.76], color="black", linewidth=2)
    for y in (-25, 25):
        contact(axes, [[-20, y], [20, y]])
    force(axes, (0, 25), (0, 38), "500 N")
    label(axes, -22, -3, "crack", "right")


def rubber(axes):
    for y, stretch, text in [(16, 1, "unloaded"), (0, 2.5, "stretched")]:
        scale, shift = np.array([stretch, stretch**-0.5]), np.array([0, y])
        fill(axes, box(-5, 29, -6, 6) * scale + shift, "white", "0.5", linestyle="--")
        fill(axes, box(0, 24, -6, 6) * scale + shift)
        points = np.mgrid[1.5:23:1.5, -4.5:5:1.5].reshape(2, -1).T * scale + shift
        axes.plot(*points.T, ".", color="0.4", markersize=1.5)
        for x in (0, 24):
            contact(axes, [[x, -6], [x, 6]] * scale + shift)
        label(axes, -5 * stretch - 2, y, text, "right")
    force(axes, (74, 0), (92, 0), "log.csv")


def ultrasound(axes):
    fill(axes, box(-15, 75, 12, 60), edge="none")
    fill(axes, box(9, 51, 60, 66), "white", "0.5")
    fill(axes, arc(30, 41, 6), FEATURE, "none")
    fill(axes, image := box(12, 48, 21.5, 57.5), "none", MEASURED, linewidth=2)
    dots(axes, image, 2)
    label(axes, 30, 63, "probe")
    label(axes, 50, 41, "image", "left", MEASURED)
    label(axes, -12, 17, "tissue", "left")


def mr(axes):
    fill(axes, organ := arc(60, 60, 49), edge=MEASURED, linewidth=2)
    for inclusion in [(38, 40, 10), (82, 40, 6), (38, 82, 4), (82, 82, 3)]:
        fill(axes, arc(*inclusion), FEATURE, "none")
    dots(axes, organ, 4)
    for radius in range(25, 125, 22):
        front = arc(-10, 60, radius, -60, 60)
        axes.plot(*front[Polygon(organ).contains_points(front)].T, color="teal", linewidth=1.5)
    fill(axes, box(-6, 2, 42, 78), "white", "0.5")
    label(axes, -10, 60, "driver,\n60 Hz", "right")
    label(axes, 113, 60, "edge of\nthe mask", "left", MEASURED)


def ct(axes):
    end = lambda z, *angles: arc(0, 0, 6, *angles) * [1, 0.25] + [0, z]
    fill(axes, side := np.r_[end(0, 180, 360), end(12, 360, 180)])
    fill(axes, arc(1, 5.8, 3), FEATURE, "none")
    dots(axes, side, 1)
    fill(axes, end(12), "#f3b6c1", CONTACT, linewidth=2)
    contact(axes, end(0, 180, 360))
    force(axes, (0, 18), (0, 12), "200 N")
    label(axes, 7, 5.8, "inclusion", "left")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for sketch in (strip, tension, bending, crack, coupons, rubber, ultrasound, mr, ct):
        axes = Figure((5.5, 2.4)).add_subplot(aspect=1)
        axes.set_axis_off()
        sketch(axes)
        axes.autoscale_view()
        axes.figure.savefig(FOLDER / f"{sketch.__name__}.png", dpi=100, bbox_inches="tight")
