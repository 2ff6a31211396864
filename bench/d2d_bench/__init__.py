"""Evaluation, statistics, reports, the paper's figures and the `d2d-gym` command."""

from d2d_bench.entries import Entry
from d2d_bench.evaluation import PolicyFailedWarning, evaluate
from d2d_bench.export import save_report
from d2d_bench.report import Report, Row, load_report
from d2d_bench.stats import Estimate
from d2d_gym.support.seeds import EVALUATION as EVALUATION_SEEDS

__all__ = [
    "EVALUATION_SEEDS",
    "Entry",
    "Estimate",
    "PolicyFailedWarning",
    "Report",
    "Row",
    "evaluate",
    "load_report",
    "save_report",
]
