"""Evaluation, statistics, reports, the paper's figures and the `d2d-gym` command."""

from d2d_bench.evaluation.comparison import PolicyFailedWarning, evaluate
from d2d_bench.evaluation.entry import Entry
from d2d_bench.evaluation.sweeps import sweep
from d2d_bench.evaluation.validation import Validation
from d2d_bench.reports.learning_curve import plot_learning_curves
from d2d_bench.reports.report import Report, load_report, save_report
from d2d_bench.reports.results import Row
from d2d_bench.reports.sweep import Sweep
from d2d_bench.support.estimates import Estimate
from d2d_gym.support.seeds import EVALUATION as EVALUATION_SEEDS

__all__ = [
    "EVALUATION_SEEDS",
    "Entry",
    "Estimate",
    "PolicyFailedWarning",
    "Report",
    "Row",
    "Sweep",
    "Validation",
    "evaluate",
    "load_report",
    "plot_learning_curves",
    "save_report",
    "sweep",
]
