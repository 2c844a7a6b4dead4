"""Count the chip measurements that the six Boolean gates take, with and without a fitted twin.

Run `python -m validation.chip_fit_gates [GATE...] [--chip SEED] [--twin FILE] [--budget S]`.
A measurement is one static current of the hidden chip. Both routes end in the same search on the
chip, which stops once a second look confirms the target score. One starts it from nothing. The
other starts it from the best controls that `predict` finds on the twin, where a long search costs
no measurement.
"""

import argparse
from pathlib import Path

import numpy as np

import nanotwin
from protocols.arrays import Floats
from protocols.tuning.evaluations import SEARCH_STAGES
from validation.chip_fit import RANGE, add_fit_options, fit, hidden_chip, survey_of

INPUTS = 0.7 * RANGE * np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)])
"""On U0 and U4, in V."""
GATES = {
    "and": (0, 0, 0, 1),
    "or": (0, 1, 1, 1),
    "xor": (0, 1, 1, 0),
    "nand": (1, 1, 1, 0),
    "nor": (1, 0, 0, 0),
    "xnor": (1, 0, 0, 1),
}
CONTROLS = ("U1", "U2", "U3", "U5", "U6")
# The search on the chip keeps its controls this far inside the range, to measure their drift.
REACH = RANGE - 1e-3
SCREENED, ROUNDS, PARENTS, CHILDREN = 2500, 4, 6, 12
# In nominal seconds for one set of controls.
EFFORT = 0.006


def truth_tables(twin: nanotwin.Twin, sets: Floats) -> Floats:
    """Return the predicted currents above their errors; shape (2, sets, 4)."""
    table = dict(zip(CONTROLS, sets.repeat(len(INPUTS), axis=0).T, strict=True))
    table["U0"], table["U4"] = np.tile(INPUTS, (len(sets), 1)).T
    found = nanotwin.predict(table, twin, budget=EFFORT * len(sets), workers=twin.workers)
    return np.reshape([found.current, found.current_error], (2, len(sets), -1))


def scores(gate: str, tables: Floats) -> Floats:
    """Return the gap over the swing, if every current is off by its error for the worse."""
    (current, error), true = tables, np.array(GATES[gate], bool)
    gap = (current - error)[:, true].min(axis=1) - (current + error)[:, ~true].max(axis=1)
    return gap / (np.ptp(current, axis=1) + 2 * error.max(axis=1) + 1e-18)


def on_the_twin(twin: nanotwin.Twin, gates: list[str]) -> dict[str, dict[str, float]]:
    """Return each gate's controls: screen random ones, then scatter ever closer about the best."""
    generator = np.random.default_rng(0)
    screened = generator.uniform(-REACH, REACH, (SCREENED, len(CONTROLS)))
    first_tables, best = truth_tables(twin, screened), {}
    for gate in gates:
        sets, tables = screened, first_tables
        for step in np.geomspace(0.15, 0.04, ROUNDS) * RANGE:
            parents = sets[np.argsort(-scores(gate, tables))[:PARENTS]]
            children = generator.normal(parents.repeat(CHILDREN, axis=0), step)
            sets = np.vstack([parents, children.clip(-REACH, REACH)])
            tables = truth_tables(twin, sets)
        best[gate] = dict(zip(CONTROLS, sets[scores(gate, tables).argmax()].tolist(), strict=True))
    return best


def on_the_chip(search: nanotwin.Tune, chip: nanotwin.Twin) -> tuple[int, bool, str]:
    """Return a search's measurements, whether its gate works, and its score.

    The closing measurements, which only judge the result, are counted on neither route.
    """
    result = nanotwin.tune(search, chip)
    evaluations = sum(row["stage"] in SEARCH_STAGES for row in result.points)
    score, error, margin = (result.summary[key] for key in ("score", "score_error", "margin"))
    return len(INPUTS) * evaluations, margin >= 5, f"{score:.2f} +- {error:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gates", nargs="*", default=list(GATES))
    parser.add_argument("--chip", type=int, default=100)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--twin", type=Path, help="fitted to that many points of this chip before")
    parser.add_argument("--evaluations", type=int, default=1000, help="the most in one search")
    parser.add_argument("--target", type=float, default=0.2, help="the score of a finished gate")
    add_fit_options(parser)
    options = parser.parse_args()
    chip = hidden_chip(options.chip, options.lattice, workers=options.workers)
    if options.twin:
        twin = nanotwin.load_device(options.twin, options.workers)
    else:
        twin = fit(survey_of(chip, options.points, RANGE), options, f"gates_{options.chip}").twin
    assert isinstance(twin, nanotwin.Twin)
    routes = {"from scratch": [0, 0], "by way of the twin": [options.points, 0]}
    for gate, controls in on_the_twin(twin, options.gates).items():
        search = nanotwin.Tune(
            task={"kind": gate, "input_levels": (INPUTS.min(), INPUTS.max())},
            control_range=RANGE,
            evaluations=options.evaluations,
            target=options.target,
        )
        line = f"{gate:4}"
        for (route, totals), start in zip(routes.items(), (None, controls), strict=True):
            count, works, score = on_the_chip(search.replace(start=start), chip)
            totals[:] = totals[0] + count, totals[1] + works
            line += f" | {route}: {count} measurements, score {score}{'' if works else ', FAILS'}"
        print(line, flush=True)
    for route, (count, working) in routes.items():
        print(
            f"{route}: {count:,} measurements in all, for {working} of {len(options.gates)} gates"
        )


if __name__ == "__main__":
    main()
