"""Count the chip measurements that the six Boolean gates take, with and without a fitted twin.

Run `python -m validation.chip_fit_gates [GATE...] [--chip SEED] [--points N] [--budget S]`.
A measurement is one static current of the hidden chip. Both routes end in the same search on the
chip, which stops once a second look confirms the target score. One starts it from nothing; the
other first tunes the fitted twin, tries those controls, and refines them only if they fail.
"""

import argparse

import nanotwin
from protocols.tuning.evaluations import SEARCH_STAGES
from validation.chip_fit import RANGE, add_fit_options, fit, hidden_chip

GATES = ("and", "or", "xor", "nand", "nor", "xnor")
READINGS_IN_A_TRUTH_TABLE = 4


def on_the_chip(
    search: nanotwin.Tune, chip: nanotwin.Twin, start: nanotwin.Result | None = None
) -> tuple[int, bool, float]:
    """Return a search's measurements, whether its gate works, and its score.

    The closing measurements, which only judge the result, are counted on neither route.
    """
    result = nanotwin.tune(search, chip, start=start)
    evaluations = sum(row["stage"] in SEARCH_STAGES for row in result.points)
    return (
        READINGS_IN_A_TRUTH_TABLE * evaluations,
        result.summary["margin"] >= 5,
        result.summary["score"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gates", nargs="*", default=GATES)
    parser.add_argument("--chip", type=int, default=100)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--evaluations", type=int, default=1000, help="the most in one search")
    parser.add_argument("--target", type=float, default=0.2, help="the score of a finished gate")
    add_fit_options(parser)
    options = parser.parse_args()
    chip = hidden_chip(options.chip, options.lattice, workers=options.workers)
    survey = nanotwin.Survey(points=options.points, range=RANGE, precision=0.02, budget=0.01)
    fitted = fit(nanotwin.run(survey, chip), options)
    print(fitted, flush=True)
    routes = {"from scratch": [0, 0], "by way of the twin": [options.points, 0]}
    for gate in options.gates:
        task = {"kind": gate, "input_levels": (-0.7 * RANGE, 0.7 * RANGE)}
        search = nanotwin.Tune(task=task, control_range=RANGE, evaluations=options.evaluations)
        on_twin = nanotwin.tune(search, fitted.twin)
        finishing = search.replace(target=options.target)
        outcomes = (on_the_chip(finishing, chip), on_the_chip(finishing, chip, on_twin))
        line = f"{gate:4} scores {on_twin.summary['score']:.2f} on the twin"
        for (route, totals), (count, works, score) in zip(routes.items(), outcomes, strict=True):
            totals[:] = totals[0] + count, totals[1] + works
            line += (
                f"; {route}: {count} measurements, score {score:.2f}{'' if works else ', FAILS'}"
            )
        print(line, flush=True)
    for route, (count, working) in routes.items():
        print(
            f"{route}: {count:,} measurements in all, for {working} of {len(options.gates)} gates"
        )


if __name__ == "__main__":
    main()
