"""The paper's mathematics, as pure jitted functions over row arrays and segment ids."""

from uniopsd.credit import equations, rules
from uniopsd.credit.equations import Controller, initial_controller
from uniopsd.credit.rows import Rows, make_rows
from uniopsd.credit.rules import Credit, Evidence, assign_credit

__all__ = [
    "Controller",
    "Credit",
    "Evidence",
    "Rows",
    "assign_credit",
    "equations",
    "initial_controller",
    "make_rows",
    "rules",
]
