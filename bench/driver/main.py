"""Runs the rows of `bench/run`, each in a lab of its own, and prints them."""

import argparse
import json
import signal
import sys
from contextlib import ExitStack

from lab import Lab
from rows import ROWS, Comparison, Figures, median

Result = dict[str, float | None]
HEADER = ["Key", "Unit", "Troupe", "Peer", "Ratio", "Must reach", "Aim", "Reached"]


def shown(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def verdict(figure: float, must: str, aim: float | None = None) -> str:
    if not must:
        return ""
    sign = 1 if must[0] == "≥" else -1
    if aim is not None and sign * figure >= sign * aim:
        return "aim"
    return "yes" if sign * figure >= sign * float(must[1:]) else "no"


def measure(row: Comparison | Figures, rounds: int) -> dict[str, tuple[Result, list[str]]]:
    """For each key, its JSON and its cells in the table."""
    with ExitStack() as stack:
        lab = Lab(stack, row.path, tls=not (isinstance(row, Comparison) and row.peer == "actr"))
        if isinstance(row, Figures):
            return {
                key: (
                    {"troupe": figure, "peer": None, "ratio": None},
                    [unit, shown(figure), "", "", must, "", verdict(figure, must)],
                )
                for (key, (unit, must)), figure in zip(row.keys.items(), row.measure(lab, rounds), strict=True)
            }
        trials = row.trials(lab)
        turns = [[trial() for trial in trials] for _ in range(rounds)]
        troupe, peer = (median([turn[side] for turn in turns]) for side in (0, 1))
        ratio, aim = troupe / peer, "" if row.aim is None else str(row.aim)
        figures = [shown(troupe), f"{row.peer} {shown(peer)}", shown(ratio)]
        cells = [row.unit, *figures, row.must, aim, verdict(ratio, row.must, row.aim)]
        return {row.key: ({"troupe": troupe, "peer": peer, "ratio": ratio}, cells)}


def keys_of(row: Comparison | Figures) -> list[str]:
    return [row.key] if isinstance(row, Comparison) else list(row.keys)


def main() -> None:
    known = [key for row in ROWS for key in keys_of(row)]
    parser = argparse.ArgumentParser(prog="bench/run", description="Measures Troupe beside tonic, iroh and actr.")
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"only these, of {', '.join(known)}")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the table")
    parser.add_argument("--rounds", type=int, default=3, help="how many trials each median is of (default: 3)")
    options = parser.parse_args()
    if unknown := set(options.keys) - set(known):
        parser.error(f"no key is named {', '.join(sorted(unknown))}; --help lists them")
    if options.rounds < 1:
        parser.error("--rounds is at least 1")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))

    results: dict[str, tuple[Result, list[str]]] = {}
    for row in ROWS:
        if not options.keys or set(options.keys) & set(keys_of(row)):
            print("Measuring", ", ".join(keys_of(row)), file=sys.stderr)
            results |= measure(row, options.rounds)
    if options.json:
        print(json.dumps({key: result for key, (result, _) in results.items()}, indent=2))
        return
    table = [HEADER, *([key, *cells] for key, (_, cells) in results.items())]
    widths = [max(len(cell) for cell in column) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


if __name__ == "__main__":
    main()
