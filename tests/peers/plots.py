"""Draws growth.json as SVG files. The same figures give the same bytes."""

from dataclasses import dataclass
from pathlib import Path

import matplotlib
from local_cluster import Json
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

COLOURS = ("#0072b2", "#d55e00")
TLS_LEVELS = ("none", "links", "links and\nclients")


@dataclass(frozen=True)
class Panel:
    title: str
    # A figure's name in growth.json, to its label in the legend.
    lines: dict[str, str]
    is_logarithmic: bool = False


@dataclass(frozen=True)
class Plot:
    curve: str
    axis: str
    label: str
    panels: list[Panel]


SMALL = Panel("128 B, messages/s", {"small_messages_per_second": "one pair"})
LARGE = Panel("16 KiB, MB/s", {"large_megabytes_per_second": "measured"})
LATENCY = Panel("One message at a time, µs", {"p50_us": "p50", "p99_us": "p99"})
ALL_TO_ALL = {"all_to_all_messages_per_second": "all to all"}
BINARY_TREE = "processes in a binary tree"

PLOTS = {
    "path": Plot("path", "hops", "hops", [SMALL, LARGE, LATENCY]),
    "degree": Plot(
        "degree",
        "links",
        "links of the hub",
        [
            Panel(SMALL.title, SMALL.lines | ALL_TO_ALL),
            LATENCY,
            Panel(
                "The hub's RSS, MiB",
                {"hub_idle_rss_mib": "idle", "hub_peak_rss_mib": "peak"},
            ),
        ],
    ),
    "nodes": Plot(
        "nodes",
        "nodes",
        BINARY_TREE,
        [
            Panel("All to all, 128 B, messages/s", ALL_TO_ALL),
            Panel("Idle: all nodes, % of one core", {"idle_percent_of_a_core": "CPU"}),
            Panel(
                "Idle: a node's RSS, MiB",
                {"idle_rss_mib": "median", "idle_rss_max_mib": "largest"},
            ),
        ],
    ),
    "recovery": Plot(
        "nodes",
        "nodes",
        BINARY_TREE,
        [
            Panel(
                "First delivery after every node is corrupted, ms",
                {"recovery_p50_ms": "median", "recovery_max_ms": "slowest"},
                True,
            ),
        ],
    ),
    "routing": Plot(
        "routing",
        "nodes",
        "nodes in a random tree, simulated",
        [
            Panel(
                title,
                {f"{name}_per_node_mean": "mean", f"{name}_per_node_max": "largest"},
                True,
            )
            for name, title in (
                ("state_bytes", "Routing state per node, bytes"),
                ("adverts", "Adverts per node, to converge"),
                ("advertised_names", "Names in those adverts"),
            )
        ],
    ),
    "tls": Plot("tls", "level", "TLS", [SMALL, LARGE, LATENCY]),
    "round-trip": Plot(
        "round_trip",
        "frame_kib",
        "max_frame_bytes, KiB",
        [
            Panel(
                "Three links of 50 ms round trip, MB/s",
                LARGE.lines | {"limit_megabytes_per_second": "frame size / round trip"},
            ),
        ],
    ),
}


def draw(results: Json, directory: Path) -> None:
    matplotlib.rcParams.update(
        {"svg.hashsalt": "snaptree", "svg.fonttype": "none", "font.size": 9}
    )
    for name, plot in PLOTS.items():
        if plot.curve not in results:
            continue
        figure = Figure(
            figsize=(max(5, 3.2 * len(plot.panels)), 2.8), layout="constrained"
        )
        for index, panel in enumerate(plot.panels):
            axes = figure.add_subplot(1, len(plot.panels), index + 1)
            draw_panel(axes, plot, panel, results[plot.curve]["points"])
        figure.savefig(
            directory / f"growth-{name}.svg", metadata={"Date": None, "Creator": None}
        )


def draw_panel(axes: Axes, plot: Plot, panel: Panel, points: list[Json]) -> None:
    xs = [point[plot.axis] for point in points]
    for index, (name, label) in enumerate(panel.lines.items()):
        ys = [point[name] for point in points]
        if plot.curve == "tls":
            width = 0.7 / len(panel.lines)
            centres = [x - 0.35 + (index + 0.5) * width for x in xs]
            axes.bar(centres, ys, width, label=label, color=COLOURS[index])
        else:
            axes.plot(
                xs,
                ys,
                ("o-", "s--")[index],
                label=label,
                color=COLOURS[index],
                markersize=4,
            )
    if plot.curve == "tls":
        axes.set_xticks(xs, TLS_LEVELS)
    else:
        axes.set_xscale("log")
        axes.set_xticks(xs, [f"{x:,}" for x in xs])
    if panel.is_logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0, top=1.08 * axes.get_ylim()[1])
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(
        lambda y, _: EngFormatter(sep="")(y) if y >= 1000 else f"{y:g}"
    )
    axes.set_title(panel.title, loc="left")
    axes.set_xlabel(plot.label)
    axes.set_axisbelow(True)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    if len(panel.lines) > 1:
        axes.legend(frameon=False)
