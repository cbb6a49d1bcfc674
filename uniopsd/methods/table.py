"""The shipped methods by name, and how any method is found."""

import sys

from uniopsd.config import Config
from uniopsd.config.schema import resolution_of
from uniopsd.errors import UserError
from uniopsd.methods import (
    adrs,
    agentopsd,
    gigpo,
    graphgpo,
    grpo,
    hgpo,
    icsd,
    ocsd,
    opd,
    pcsd,
    placebo,
    retire_opd,
    rlsd,
    sdar,
    skill_sd,
    stepopsd,
    uniopsd,
)
from uniopsd.methods.method import Method, Values
from uniopsd.usercode.imports import find_attribute

METHODS = {
    "uniopsd": uniopsd.UNIOPSD,
    "invvar": uniopsd.INVVAR,
    "frozen_rho": uniopsd.FROZEN_RHO,
    "placebo": placebo.PLACEBO,
    "gigpo": gigpo.GIGPO,
    "grpo": grpo.GRPO,
    "skill_grpo": grpo.SKILL_GRPO,
    "opsd": sdar.OPSD,
    "grpo_opsd": sdar.GRPO_OPSD,
    "sdar": sdar.SDAR,
    "skill_sd": skill_sd.SKILL_SD,
    "rlsd": rlsd.RLSD,
    "stepopsd": stepopsd.STEPOPSD,
    "agentopsd": agentopsd.AGENTOPSD,
    "adrs": adrs.ADRS,
    "hgpo": hgpo.HGPO,
    "graphgpo": graphgpo.GRAPHGPO,
    "rloo": grpo.RLOO,
    "dapo": grpo.DAPO,
    "gspo": grpo.GSPO,
    "dr_grpo": grpo.DR_GRPO,
    "opd": opd.OPD,
    "pcsd": pcsd.PCSD,
    "icsd": icsd.ICSD,
    "ocsd": ocsd.OCSD,
    "retire_opd": retire_opd.RETIRE_OPD,
}

# These may stand where a method does. Each is short for the default method with these flags.
ABLATIONS: dict[str, Values] = {
    "no_fusion": {"credit.fusion": False},
    "no_modulation": {"credit.lambda_0": 0.0},
}

_IN_NO_MODULE = "script:"


def find_method(name: str) -> Method:
    """A method of the table, or a user's as `module:attribute`."""
    if name in METHODS:
        return METHODS[name]
    if not all(name.partition(":")):
        known = ", ".join([*METHODS, *ABLATIONS])
        raise UserError(
            f"Unknown method '{name}'. Choose one of {known}, or give module:attribute."
        )
    try:
        method = find_attribute(name, "the method")
    except UserError:
        if not name.startswith(_IN_NO_MODULE):
            raise
        raise UserError(
            f"The method '{name}' was defined in a script or a notebook. Give it again as "
            "uniopsd.train(..., method=METHOD), or branch with another --config.method."
        ) from None
    if not isinstance(method, Method):
        raise UserError(f"'{name}' must be a uniopsd.Method. See docs/how-to/methods.md.")
    return method


def method_of(config: Config) -> Method:
    """The `Method` that a config was given, or else the one that it names."""
    return resolution_of(config).method_object or find_method(config.method)


def name_of(method: object) -> str:
    """The name by which `find_method` finds a method, or failing that one for a run's records."""
    if not isinstance(method, Method):
        raise UserError(f"method must be a name or a uniopsd.Method, not {method!r}.")
    for name, shipped in METHODS.items():
        if shipped is method:
            return name
    functions = method.advantage, method.auxiliary, method.teacher, method.next_state
    homes = [getattr(function, "__module__", "") for function in functions]
    for home in homes:
        if home == "__main__" or home not in sys.modules:
            continue
        for attribute, value in vars(sys.modules[home]).items():
            if value is method:
                return f"{home}:{attribute}"
    names = [getattr(function, "__name__", "") for function in functions]
    return _IN_NO_MODULE + (method.name or "-".join(filter(None, names)))
