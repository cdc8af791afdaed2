"""The posterior over an ordered graph."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxel.analysis.selection._result import Selection
from jaxel.kernels.selection._model_space import ModelPosition
from jaxel.results._posterior import as_arviz
from jaxel.results._report import Report
from jaxel.results.files._packing import register
from jaxel.results.plots._style import COLOURS, DATA_COLOUR, new_axes, plain

# The probabilities in a network's legend.
LEGEND = 0.25, 0.5, 1.0
# How far a network's edges curve, as a share of their length.
BOW = 0.4
# A network's figure is this many inches wide for each node, so that labels do not overlap.
INCHES_A_NODE = 0.32


@register("dag")
@dataclass(kw_only=True, eq=False)
class Network(Report):
    """What `dag` returns. The nodes' parents are independent in the posterior.

    Attributes:
        names: All nodes, in order.
        roots: How many of the first have no parents.
        nodes: For each of the others, its `Selection`.
        notes: The warnings that the analysis gave.
    """

    names: list[str]
    roots: int
    nodes: dict[str, Selection]
    notes: list[str]

    def influence(self) -> NoReturn:
        """It is not offered, and the error says what to fit instead."""
        raise ValueError(
            "A network has edges and no one set of coefficients for a unit to move. Regress a "
            "node on its likely parents with jaxel.regression, and call .influence() on that."
        )

    @property
    def edges(self) -> pd.DataFrame:
        """Every possible edge: `parent`, `child`, `probability`, and its `mcse`."""
        rows = [
            (parent, child, probability, error)
            for child, node in self.nodes.items()
            for parent, probability, error in zip(
                node.terms, node.inclusion, node.inclusion_mcse, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["parent", "child", "probability", "mcse"])

    @property
    def most_probable(self) -> list[tuple[str, str]]:
        """The (parent, child) edges of the most probable graph."""
        best = self.parents(1)
        return [(parent, row.child) for row in best.itertuples() for parent in row.parents]

    @property
    def draws(self) -> dict[str, ModelPosition]:
        """Each node's draws. Their number differs between nodes."""
        return {name: node.draws for name, node in self.nodes.items()}

    @property
    def prior(self) -> str:
        """Every node's prior, in words."""
        return next(iter(self.nodes.values())).prior

    @property
    def converged(self) -> bool:
        """Whether every node has converged."""
        return self.convergence_problem() is None

    def convergence_problem(self) -> str | None:
        """Which nodes have not converged, and what to change; or None."""
        if missing := [name for name in self.names[self.roots :] if name not in self.nodes]:
            return f"Interrupted: the parents of {', '.join(missing)} were not sampled."
        failed = [name for name, node in self.nodes.items() if not node.converged]
        if not failed:
            return None
        return f"At {', '.join(failed)}. First, {self.nodes[failed[0]].convergence_problem()}"

    def parents(self, top: int | None = 2) -> pd.DataFrame:
        """Each node's most probable parent sets: `child`, `parents`, `probability` and `mcse`."""
        tables = {name: node.models(top) for name, node in self.nodes.items()}
        table = pd.concat(tables, names=["child", None]).reset_index("child")
        return table.rename(columns={"terms": "parents"}).reset_index(drop=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The nodes' summaries, indexed by (child, term)."""
        tables = {name: node.summary(level) for name, node in self.nodes.items()}
        return pd.concat(tables, names=["child"])

    def to_networkx(self, threshold: float | None = None) -> Any:
        """A `networkx.DiGraph` whose edges carry their `probability`.

        It is the most probable graph, or else holds every edge above `threshold`.
        """
        import networkx

        graph, best = networkx.DiGraph(), set(self.most_probable)
        graph.add_nodes_from(self.names)
        for parent, child, probability, _ in self.edges.itertuples(index=False):
            if (parent, child) in best if threshold is None else probability > threshold:
                graph.add_edge(parent, child, probability=probability)
        return graph

    def to_arviz(self) -> Any:
        """Each node's coefficients, thinned evenly to the shortest run, as ArviZ holds them."""
        length = min(draw.beta.shape[1] for draw in self.draws.values())
        variables = {
            name: draws.beta[:, np.linspace(0, draws.beta.shape[1] - 1, length).astype(int)]
            for name, draws in self.draws.items()
        }
        coords = {f"{name}_term": node.columns for name, node in self.nodes.items()}
        dims = {name: [f"{name}_term"] for name in variables}
        return as_arviz(variables, dims, coords, next(iter(self.nodes.values())).superchains)

    def plot(self, threshold: float = 0.25, *, ax: Any = None) -> Any:
        """Draw the edges above `threshold`, weighted by probability, and return the axes."""
        return plot_network(self.names, self.edges[self.edges["probability"] > threshold], ax)

    def _title(self) -> str:
        return f"Network of {len(self.names)} nodes: the most probable parents"

    def _table(self) -> pd.DataFrame:
        table = self.parents().set_index("child")
        return table.assign(parents=[", ".join(parents) or "none" for parents in table["parents"]])

    def _display(self) -> tuple[str, str | None, list[str]]:
        problem, first = self.convergence_problem(), next(iter(self.nodes.values()))
        of_nodes = [f"{name}: {note}" for name, node in self.nodes.items() for note in node.notes]
        alarm = problem and f"NOT CONVERGED: do not rely on this table. {problem}"
        notes = [note for note in self.notes if note != problem] + of_nodes
        prior = f"\nPrior: {self.prior}" if self.prior else ""
        return first.sampler + ("" if problem else "; converged") + prior, alarm, notes


def plot_network(names: list[str], edges: pd.DataFrame, ax: Any) -> Any:
    """Nodes go clockwise round a circle in their order, so that no edge runs through one."""
    from matplotlib.lines import Line2D

    side = max(6.4, INCHES_A_NODE * len(names))
    ax = new_axes(ax, (side, side))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(names)) / len(names)
    places = dict(zip(names, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    box = {"boxstyle": "round,pad=0.35", "fc": "white", "ec": DATA_COLOUR}
    labels = {
        name: ax.text(*place, plain(name), ha="center", va="center", bbox=box, zorder=3)
        for name, place in places.items()
    }

    def style(probability: float) -> dict[str, Any]:
        return {
            "color": COLOURS[0],
            "lw": 0.4 + 2.8 * probability,
            "alpha": 0.1 + 0.9 * probability,
        }

    for edge in edges.itertuples():
        ends = [labels[name].get_bbox_patch() for name in (edge.parent, edge.child)]
        arrow = {"arrowstyle": "-|>", "patchA": ends[0], "patchB": ends[1], "mutation_scale": 14}
        # Bowed towards the centre, an edge clears the nodes that it skips.
        skipped = (names.index(edge.child) - names.index(edge.parent)) / len(names)
        bow = 0 if round(skipped * len(names)) == 1 else BOW * (1 - 2 * skipped)
        arrow |= style(edge.probability) | {"connectionstyle": f"arc3,rad={bow}"}
        ax.annotate("", places[edge.child], places[edge.parent], arrowprops=arrow, zorder=4)
    handles = [Line2D([], [], label=f"{p:g}", **style(p)) for p in LEGEND]
    ax.legend(handles=handles, title="edge probability", ncols=3, frameon=False, loc="lower center")
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.4, 1.15), aspect="equal")
    ax.set_axis_off()
    return ax
