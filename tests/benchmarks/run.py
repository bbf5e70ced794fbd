"""Time decentralized_h2 beside cvxpy with general solvers, and print Markdown tables.

It needs Linux or macOS, and `pip install ".[benchmark]"`. The exit status is 1 if our side fails on a
problem, or if no peer that solved it confirms our optimum.
"""

import argparse
import json
import sys
from pathlib import Path

import report
from measure import OURS, OUT_OF_MEMORY, OUT_OF_TIME, PEERS, Policy, measure
from problems import Problem

SERIES = {
    "states": [Problem("chain", states, 2) for states in (200, 500, 1000, 2000)],
    "vertices": [Problem("all-to-all", 20, parameters) for parameters in (2, 5, 8, 11, 14, 17, 20)],
}
ROWS = {
    "main": [
        Problem("paper", 3, 9),
        Problem("chain", 20, 8),
        Problem("all-to-all", 100, 2),
        Problem("chain", 1000, 2),
        Problem("all-to-all", 20, 20),
        Problem("chain", 200, 2),
        Problem("chain", 2000, 2),
    ],
    "paper": [Problem("paper", 3, parameters) for parameters in (1, 4, 9)],
    **SERIES,
}


def read_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add(
        "--rows",
        nargs="+",
        default=list(ROWS),
        help="sets of rows, or family:states:parameters, as chain:20:8",
    )
    add("--peers", nargs="*", default=PEERS, choices=PEERS, help="with no name after it, only ours runs")
    add("--seconds", type=float, default=120, help="time cap of each process")
    add("--gigabytes", type=float, default=8, help="cap on the address space of each process")
    add("--threads", type=int, default=1, help="threads offered to both sides; ours takes one")
    add("--repeats", type=int, default=7, help="the most runs of one measurement")
    add("--repeat-seconds", type=float, default=10, help="no further run starts after this")
    add("--save", type=Path, help="JSON file for the raw results, written after each measurement")
    add("--load", type=Path, help="report the results in this file, and measure nothing")
    add(
        "--again", nargs="+", choices=(OURS, *PEERS), help="with --load: measure these anew, under its policy"
    )
    add("--plot", type=Path, help="PNG file for the two scaling series")
    arguments = parser.parse_args()
    if arguments.again and not arguments.load:
        parser.error("--again needs --load")
    if min(arguments.seconds, arguments.gigabytes, arguments.threads, arguments.repeats) <= 0:
        parser.error("--seconds, --gigabytes, --threads and --repeats must be positive")
    try:
        rows = [problem for name in arguments.rows for problem in ROWS.get(name) or [Problem.parse(name)]]
    except ValueError as error:
        parser.error(f"{error}; the sets of rows are {', '.join(ROWS)}")
    return arguments, rows


def fill(record, contestants, path):
    """Meter the record's problems, the smallest first. A cap that was hit rules out larger ones."""
    policy, capped = Policy(**record["policy"]), {name: [] for name in contestants}
    for problem in sorted(map(Problem.parse, record["results"])):
        for name in contestants:
            if any(smaller.is_within(problem) for smaller in capped[name]):
                result = {"failure": "not run: hit a cap on a smaller problem"}
            else:
                result = measure(problem, name, policy)
            if result.get("failure") in (OUT_OF_TIME, OUT_OF_MEMORY):
                capped[name].append(problem)
            record["results"][problem.name][name] = result
            print(
                f"{problem.title}, {name}:",
                result.get("failure") or f"{result['seconds']:.3g} s",
                file=sys.stderr,
            )
            if path:
                path.write_text(json.dumps(record, indent=1))


def main():
    arguments, rows = read_arguments()
    if arguments.load:
        record, contestants = json.loads(arguments.load.read_text()), arguments.again or []
    else:
        policy = {field: getattr(arguments, field) for field in Policy._fields}
        record = {"machine": report.machine(), "policy": policy, "results": {row.name: {} for row in rows}}
        contestants = [OURS, *arguments.peers]
    fill(record, contestants, arguments.save)
    record["results"] = {name: results for name, results in record["results"].items() if OURS in results}
    print(report.markdown(record))
    if arguments.plot:
        report.draw(record, SERIES, arguments.plot)
    return int(any(map(report.is_suspect, record["results"].values())))


if __name__ == "__main__":
    sys.exit(main())
