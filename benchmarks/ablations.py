"""Switch off each tuning constant of the search, and show a figure that gets worse."""

import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest import mock

import jax

import qimch_jax as qimch
from benchmarks import cases as c
from benchmarks.common import Report, parser

_MANY_DRAWS = qimch.Verified(max_rounds=0, num_draws=4096)


def _with_noise(share: float) -> Callable[[c.Generator], c.Problem]:
    return lambda rng: c.with_noise(rng, c.plain(rng), share)


# Lower is better in each.
FIGURES: dict[str, Callable[[], float]] = {
    "anchor not elected": partial(c.not_elected, c.paper_data),
    "not the best subset": c.not_the_best_subset,
    "wrong, signed": partial(c.wrong, c.signed, 300),
    "wrong, decagon": partial(c.wrong, c.on_edges),
    "wrong, faint noise": partial(c.wrong, _with_noise(4e-6)),
    "wrong, junk column": partial(c.wrong, c.junk_column),
    "wrong, offset hull": partial(c.wrong, c.offset_hull, sum_to_one=True),
    "missed, far vertices": partial(c.missed, partial(c.far_rows, distance=1e4), sum_to_one=True),
    "missed, far ray": partial(
        c.missed, partial(c.far_rows, distance=1e9, on_one_ray=True), sum_to_one=True
    ),
    "missed, shaded": partial(c.missed, c.shaded),
    "missed, bright, no repair": partial(c.missed, c.bright_anchors, 60, method=_MANY_DRAWS),
    "missed, 30% noise": partial(c.missed, _with_noise(0.3), 40),
    "missed, middle points": c.middle_points_missed,
    "missed, library": c.library_missed,
    "uncovered, library": c.library_uncovered,
    "false certificates": c.false_certificates,
    "error of the residual": partial(
        c.residual_error, lambda rng: c.plant(rng, c.polygon(rng, 14), c.N, 0.1)
    ),
    "rounds, copies": partial(c.rounds, c.copies),
    "rounds, 30% noise": partial(c.rounds, _with_noise(0.3)),
    "passes, 20% noise": partial(c.calls, "project", _with_noise(0.2)),
    "passes, spare slots": partial(c.calls, "project", partial(c.large_column, factor=2, k=6)),
    "angle, Jasper": partial(c.scene_angle, "jasper"),
}

# The module in qimch_jax, the constant, a value that switches it off, and a figure.
ABLATIONS = [
    ("hull.plan", "_SAMPLE_ROWS", 64, "missed, 30% noise"),
    ("hull.plan", "_AUDITED_ROWS", 32, "error of the residual"),
    ("hull.plan", "_DRAWS_PER_SLOT", 8, "anchor not elected"),
    ("hull.plan", "_PROJECTIONS_PER_SLOT", 1, "anchor not elected"),
    ("hull.conquer", "_LEAST_GAIN", 0, "rounds, copies"),
    ("hull.search", "_CLEAR_GAIN", 0, "rounds, 30% noise"),
    ("hull.compare", "_OUTWEIGHS", 0, "passes, 20% noise"),
    ("hull.divide", "_SHORTLIST", 0, "missed, bright, no repair"),
    ("hull.geometry", "_STRETCH", 0, "missed, middle points"),
    ("hull.geometry", "_MARGIN", -2, "wrong, signed"),
    ("hull.geometry", "_NEWTON_STEPS", 1, "wrong, signed"),
    ("hull.geometry", "_HALVINGS", 1, "wrong, signed"),
    ("hull.certificate", "PROBE_MARGIN", 1, "false certificates"),
    ("hull.certificate", "_ADDITIONS", 0, "wrong, decagon"),
    ("hull.units", "_UNEVEN", 1, "passes, spare slots"),
    ("hull.units", "_HIDES", 0, "wrong, junk column"),
    ("hull.convex", "_ROUNDING", 0, "wrong, offset hull"),
    ("hull.convex", "_HEIGHT", 0.01, "wrong, offset hull"),
    ("hull.convex", "_OUTLYING", 1e9, "missed, far vertices"),
    ("hull.convex", "_MOST_REDUCTION", 1e12, "missed, far ray"),
    ("hull.library.select", "RESTARTS", 1, "uncovered, library"),
    ("hull.library.search", "_TARGETS", 0, "not the best subset"),
    ("hull.library.problem", "_FORGIVEN", 0, "missed, library"),
    ("linalg.sketch", "OVERSAMPLING", 1, "missed, 30% noise"),
    ("linalg.sketch", "NEGLIGIBLE", 1e-3, "wrong, faint noise"),
    ("linalg.balance", "_UNEXPLAINED", 0, "wrong, junk column"),
    ("linalg.sketch", "SOFTNESS", 0, "missed, shaded"),
    ("linalg.sketch", "_NOISY_STEPS", 1, "angle, Jasper"),
]


def measure_without(module: str, name: str, value: float, figure: str) -> float:
    """The constant is replaced in its home, and wherever a public one has been imported."""
    home = sys.modules[f"qimch_jax.{module}"]
    others = [m for key, m in sys.modules.items() if key.startswith("qimch_jax.") and m is not home]
    with ExitStack() as stack:
        for holder in [home, *(m for m in others if name[0] != "_" and hasattr(m, name))]:
            stack.enter_context(mock.patch.object(holder, name, value))
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        return FIGURES[figure]()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="the constants to try; by default all")
    args = options.parse_args()
    report = Report("ablations", args)
    chosen = [entry for entry in ABLATIONS if not args.names or entry[1] in args.names]
    with tempfile.TemporaryDirectory() as cache:
        if not jax.config.jax_compilation_cache_dir:  # most stages are the same each time
            jax.config.update("jax_compilation_cache_dir", cache)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        usual = {figure: FIGURES[figure]() for figure in {figure for *_, figure in chosen}}
        rows = [
            {
                "constant": f"{module}.{name}",
                "figure": figure,
                "as it is": usual[figure],
                "set to": value,
                "then": measure_without(module, name, value, figure),
            }
            for module, name, value, figure in chosen
        ]
    report.table("Ablations", rows)


if __name__ == "__main__":
    main()
