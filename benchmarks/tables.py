"""Rewrite the tables of the README and the manual from the figures in benchmarks/results/.

A table stands between the comments `<!-- table: NAME -->` and `<!-- end -->`. To renew one, run its
benchmark and then `python -m benchmarks.tables`.
"""

import json
import re
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks/results"
PEERS = ("SciPy", "pymanopt", "optimistix", "optimistix, unrolled", "torch")

TRAINING_METHODS = {
    "constrain": "**Adam with `constrain`**",
    "parametrization": "Adam on the parametrization",
    "euclidean, Adam": "RiemannianAdam, Euclidean",
    "invariant, Adam": "RiemannianAdam, invariant",
    "euclidean, SGD": "RiemannianSGD, Euclidean",
    "invariant, SGD": "RiemannianSGD, invariant",
    "geotorch": "Adam on geotorch",
    "penalty": "Adam with a penalty",
}

# The heading comes first.
Rows = Iterator[list[Any]]


def _record(name: str) -> Any:
    return json.loads((RESULTS / f"{name}.json").read_text())


def _results(name: str) -> Any:
    return _record(name)["results"]


def _number(value: float) -> str:
    """Two digits, or all of those before the point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _time(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 0.1 else f"{_number(1e3 * seconds)} ms"


def _span(values: list[float]) -> str:
    return "–".join(dict.fromkeys(map(_number, (min(values), max(values)))))


def _ratios(by_peer: dict[str, float], fastest: str) -> list[str]:
    cells = {name: f"{_number(ratio)}×" for name, ratio in by_peer.items()}
    return [f"**{cells[name]}**" if name == fastest else cells.get(name, "") for name in PEERS]


def headline() -> Rows:
    paper, batch, maps = map(_results, ("paper_problem", "batch", "functional_maps"))
    costs = _results("costs")["30 synthetic, double"]["summary"]["auto"]
    square, general = batch["shapes"]["8 x 8"], batch["by_lbfgs"]
    others = [row for shape, row in batch["shapes"].items() if shape != "8 x 8"]
    their_peers = " or ".join(sorted({row["peer"].split(",")[0] for row in others}))
    faust = _results("shapes_faust")["six"]
    ours, theirs = (sum(pair[name]["seconds"] for pair in faust) for name in ("ours", "pyFM"))
    exact, penalised = (
        [row["times_constrain"] for row in _results("training") if row["method"] == method]
        for method in ("parametrization", "penalty")
    )
    rows = [
        ("30 costs with known minima", "torch's L-BFGS", [1 / costs["time"]]),
        ("the nearest pair, 100 × 100", paper["peer"], [paper["speedup"]]),
        ("1,024 such problems of 8 × 8, in one call", square["peer"], [square["speedup"]]),
        ("the same by L-BFGS, as for most other costs", general["peer"], [general["speedup"]]),
        ("other sizes from 3 to 16, square and wide", their_peers, [o["speedup"] for o in others]),
        ("one of 8 × 8: **we lose**", "SciPy", [batch["one_problem"]["speedup"]]),
        ("a functional map between shapes", "SciPy", [maps["median"]["speedup"]]),
        ("training four small models to a given loss", "our Y computed from X", exact),
        ("the same without XY = I: **we lose two**", "a penalty", penalised),
        ("matching two human bodies", "pyFM", [theirs / ours]),
    ]
    yield ["work", "against", "times as fast"]
    yield from ([work, peer, _span(ratios)] for work, peer, ratios in rows)


def model_problem() -> Rows:
    paper, batch = _results("paper_problem"), _results("batch")
    yield ["problems", "size", "our time", *PEERS]
    ratios = {name: row["times_slower"] for name, row in paper["summary"].items()}
    seconds = paper["summary"]["minimize"]["seconds"]
    yield [1, "100 × 100", _time(seconds), *_ratios(ratios, paper["peer"])]
    others = {"8 x 8, every step evaluated": "stepwise", "8 x 8, by L-BFGS": "by_lbfgs"}
    for shape, row in (batch["shapes"] | {name: batch[k] for name, k in others.items()}).items():
        ratios = {name: each["speedup"] for name, each in row["peers"].items()}
        size = shape.replace("x", "×")
        yield ["1,024", size, _time(row["seconds"]), *_ratios(ratios, row["peer"])]
    alone = batch["one_problem"]
    yield [1, "8 × 8", _time(alone["seconds"]), *_ratios({"SciPy": alone["speedup"]}, "SciPy")]


def batch_checks() -> Rows:
    batch = _results("batch")
    runs = [run for row in batch["shapes"].values() for run in row["runs"]]

    def total(name: str, of: str) -> str:
        return f"{sum(run[name] for run in runs):,} of {sum(run[of] for run in runs):,}"

    huge = batch["huge"]
    yield ["", ""]
    yield ["problems that converged, in all those batches", total("converged", "problems")]
    yield ["our minimum is lower than the fastest peer's", total("ours_lower", "compared")]
    yield ["our minimum is higher", total("ours_higher", "compared")]
    middle = statistics.median(threaded := batch["two_threads"])
    spread = f"{len(threaded)} repeats, {min(threaded):.2f}–{max(threaded):.2f}"
    yield ["1,024 of 8 × 8: two threads, against one", f"median {middle:.2f}× ({spread})"]
    yield ["100,000 of 4 × 4", f"{_time(huge['seconds'])}; {huge['converged']:,} converged"]


def costs() -> Rows:
    yield [
        *("costs", "precision", "solved by us", "by torch"),
        *("our evaluations", "at worst", "our time"),
    ]
    for title, group in _results("costs").items():
        if "summary" in group:
            ours, theirs = group["summary"]["auto"], group["summary"]["torch"]
            shares = (ours[name] for name in ("evaluations", "worst evaluations", "time"))
            yield [*title.split(", "), ours["solved"], theirs["solved"], *map(_number, shares)]


def overheads() -> Rows:
    results = _results("costs")
    one = results["one evaluation"]["auto"]
    yield ["", ""]
    against = f"{one['ms']:.2f} ms, or {one['against torch']:.2f} of torch's"
    for name, method in (("L-BFGS", "lbfgs"), ("CG", "cg")):
        against += f"; by {name}, {results['one evaluation'][method]['against torch']:.2f}"
    yield ["one evaluation of an 8 × 8 pair, with the solver's work: the paper's cost", against]
    others = [each["auto"]["against torch"] for each in results["other evaluations"]]
    yield ["the same on three other costs", f"{min(others):.2f}–{max(others):.2f} of torch's"]
    for group in ("synthetic", "applied", "with `free`"):
        added = results[f"{group}, added by confirming"].values()
        shares = f"median {statistics.median(added):.0%}, at most {max(added):.0%}"
        yield [f"evaluations added by confirming the minimum: {group}", shares]


def nist() -> Rows:
    double, single = _results("nist").values()
    columns = ("solved", "false success", "other minimum", "failure at the minimum")
    yield ["solver", *columns]
    for name in double:
        both = (double[name].values(), single[name].values())
        counts = ([sum(column in run for run in runs) for runs in both] for column in columns)
        yield [name, *(f"{first} ({second})" for first, second in counts)]


def statuses() -> Rows:
    """A kind has its own row if more than 2% of its runs are not right, in either precision."""
    results = _results("statuses")
    precisions = list(results["counts"].values())
    columns = ("right", "false success", "false DIVERGED", "failure at the minimum", "gave up")

    def totals(kinds: list[str], column: str) -> list[int]:
        return [sum(row[column] for k in kinds for row in each[k].values()) for each in precisions]

    def row(title: str, kinds: list[str]) -> list[Any]:
        cells = (f"{a:,} ({b:,})" for a, b in (totals(kinds, column) for column in columns))
        return [title, "yes" if results["has minimum"][kinds[0]] else "no", *cells]

    def is_hard(kind: str) -> bool:
        return min(totals([kind], "right")) < 0.98 * sum(totals([kind], c)[0] for c in columns)

    yield ["cost", "has a minimum", *columns]
    for has_minimum in (True, False):
        kinds = [kind for kind, has in results["has minimum"].items() if has == has_minimum]
        yield from (row(kind, [kind]) for kind in filter(is_hard, kinds))
        others = [kind for kind in kinds if not is_hard(kind)]
        yield row(f"{len(others)} other kinds", others)


def known_answers() -> Rows:
    results = _results("known_answers")
    yield ["solver", *(name.replace("Stiefel", "orthonormal matrices") for name in results)]
    for name in next(iter(results.values())):
        runs = (problem[name] for problem in results.values())
        cells = [f"{run['evaluations']:.0f} ({1e3 * run['seconds']:.0f})" for run in runs]
        yield [name if " " in name else f"our {name}", *cells]


def other_work() -> Rows:
    maps, steps = _results("functional_maps")["median"], _results("adam_step")
    yield ["work", "peer", "our time", "times as fast"]
    yield ["a functional map, k = 30", "SciPy", _time(maps["seconds"]), _number(maps["speedup"])]
    for metric in ("euclidean", "invariant"):
        yield [
            f'an Adam step, `metric="{metric}"`',
            "by hand",
            _span([row["ms"][metric] for row in steps]) + " ms",
            _span([row["speed_up"][metric] for row in steps]),
        ]


def scaling() -> Rows:
    yield ["problems", "size", "ms an iteration", "peak MB", "peak over the pairs' size"]
    for series in _results("scaling").values():
        *_, row = series.values()
        count, r, n = [1, *row["shape"]][-3:]
        figures = (row[name] for name in ("ms_an_iteration", "peak_MB", "peak_over_pair"))
        yield [f"{count:,}", f"{r:,} × {n:,}", *map(_number, figures)]


def training() -> Rows:
    rows = _results("training")
    tasks = [task.replace("x", "×") for task in dict.fromkeys(row["task"] for row in rows)]
    yield ["method", *tasks, r"max\|XY − I\|"]
    for method, title in TRAINING_METHODS.items():
        own = [row for row in rows if row["method"] == method]
        cells = [f"{r['seconds']:.2f} ({r['steps']:.0f})" if r["steps"] else "missed" for r in own]
        residual = max(run["residual"] or 0 for row in own for run in row["runs"])
        yield [title, *cells, f"{residual:.0e}".replace("e+00", "").replace("e-0", "e-")]


def _ms(run: dict[str, float]) -> str:
    return _number(1e3 * run["seconds"])


def _and_loosened(runs: dict[str, Any], name: str) -> str:
    return f"{_ms(runs[name])} ({_ms(runs[f'{name}, loosened'])})"


def reduction() -> Rows:
    runs = _results("fields")["H2 reduction, 100 states to 6"]
    loosened = "`minimize`, [loosened](#how-the-comparisons-are-measured)"
    yield ["method", "relative H2 error", "milliseconds"]
    for title, run in zip(("pyMOR's IRKA", "`minimize`", loosened), runs.values()):
        yield [title, f"{run['value']:.8f}", _ms(run)]


def separation() -> Rows:
    yield ["problem", "their tool", "`minimize`", "with the blocks"]
    for title, runs in _results("fields").items():
        if title.endswith("sources"):
            peer = next(iter(runs))
            ours = (_and_loosened(runs, name) for name in ("ours", "2 x 2 blocks"))
            yield [title, f"{peer} {_ms(runs[peer])}", *ours]


def rotation() -> Rows:
    yield ["loadings and starts", "statsmodels", "`minimize`"]
    for title, runs in _results("fields").items():
        if "statsmodels" in runs:
            title = title.removeprefix("quartimin, ").replace(" x ", " × ")
            yield [title, _ms(runs["statsmodels"]), _and_loosened(runs, "ours")]


def machine() -> Rows:
    record = _record("batch")
    versions = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
    yield ["machine", "kernels", "versions"]
    yield [record["hardware"], record["results"]["kernels"], versions]


TABLES: dict[str, Callable[[], Rows]] = {
    table.__name__: table
    for table in (
        *(headline, model_problem, batch_checks, costs, overheads, nist, statuses),
        *(known_answers, other_work, scaling, training, reduction, separation, rotation, machine),
    )
}


def _markdown(match: re.Match[str]) -> str:
    heading, *rows = TABLES[match[1]]()
    lines = [f"| {' | '.join(map(str, row))} |" for row in (heading, ["---"] * len(heading), *rows)]
    return "\n".join([f"<!-- table: {match[1]} -->", "", *lines, "", "<!-- end -->"])


def main() -> None:
    pattern = re.compile(r"<!-- table: (\w+) -->.*?<!-- end -->", re.DOTALL)
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        old = page.read_text("utf-8")
        if (new := pattern.sub(_markdown, old)) != old:
            page.write_text(new, "utf-8")
            print(f"Wrote the tables of {page}")


if __name__ == "__main__":
    main()
