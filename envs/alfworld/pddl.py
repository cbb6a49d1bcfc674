"""Reads a game's PDDL: checks that the domain is ALFRED's, and extracts the facts and the goal."""

import dataclasses
import functools
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from uniopsd.errors import UserError

MAX_CHARS = 2**22
MAX_NESTING = 50

# Predicate to argument tuples. Never changed in place, so states share most of their sets.
Facts = dict[str, frozenset[tuple[str, ...]]]

# The engine implements these very definitions, whatever their comments, case and spacing.
_DIGESTS = {
    ":types": "e006a1c77b67",
    ":predicates": "c4c041382cc0",
    "look": "6b02e193b570",
    "inventory": "b4e305d671ee",
    "examinereceptacle": "031b153be990",
    "examineobject": "d0af03ffe9e5",
    "gotolocation": "7e1507cb6d7d",
    "openobject": "96c2a6074c09",
    "closeobject": "2ca7524459e8",
    "pickupobject": "8e303b3d59ff",
    "putobject": "59a540ac482f",
    "cleanobject": "31d00c58f5bd",
    "heatobject": "d99836cbb97a",
    "coolobject": "52eb54b0f01f",
    "toggleobject": "e7c663253321",
    "sliceobject": "cc8f3a16aec6",
    "help": "b4e305d671ee",
}
# Copies of the games differ in the types that these actions take, so the domain decides those.
# Each has the predicate and variable of that condition, and the types that its digest assumes.
_TYPE_CONDITIONS = {
    "cleanobject": ("receptacletype", "?r", ("sinktype", "sinkbasintype")),
    "heatobject": ("receptacletype", "?r", ("microwavetype",)),
    "coolobject": ("receptacletype", "?r", ("fridgetype",)),
    "sliceobject": ("objecttype", "?ko", ("knifetype", "butterknifetype")),
}
_FUNCTIONAL = ("receptacleatlocation", "receptacletype", "objecttype")

_PLACED = "objecttype ?o {object}, receptacletype ?r {target}, inreceptacle ?o ?r"
_GOALS = {
    "place": _PLACED,
    "clean": _PLACED + ", cleanable ?o, isclean ?o",
    "heat": _PLACED + ", heatable ?o, ishot ?o",
    "cool": _PLACED + ", coolable ?o, iscool ?o",
    "two": "objecttype ?o1 {object}, objecttype ?o2 {object}, receptacletype ?r {target}, "
    "inreceptacle ?o1 ?r, inreceptacle ?o2 ?r, not = ?o1 ?o2",
    "look": "objecttype ?o {object}, holds ?a ?o, objecttype ?ot {target}, toggleable ?ot, "
    "istoggled ?ot, inreceptacle ?ot ?r, receptacleatlocation ?r ?l, atlocation ?a ?l",
}
_GOAL_VARIABLES = {"?r": "receptacle", "?a": "agent", "?l": "location"}

# A list with no list inside is one token, because a problem is little else.
_TOKEN = re.compile(r"\([^()]*\)|[()]|[^\s()]+")
_COMMENT = re.compile(r";[^\n]*")


@dataclasses.dataclass(frozen=True)
class Domain:
    """The parameters (name to type) of each action, and the argument types of each predicate."""

    actions: dict[str, dict[str, str]]
    predicates: dict[str, tuple[str, ...]]
    tools: dict[str, tuple[str, ...]]  # by action, the types of appliance or knife that it takes


@dataclasses.dataclass(frozen=True)
class Goal:
    """What wins. `target_type` is a receptacle's, or for `look` a lamp's."""

    kind: str
    object_type: str
    target_type: str


def parse(text: str) -> tuple[Any, ...]:
    """The one s-expression of `text` as nested tuples of lower-case words."""
    if len(text) > MAX_CHARS:
        raise UserError(f"it is over {MAX_CHARS:,} characters long")
    stack: list[list[Any]] = [[]]
    for token in _TOKEN.findall(_COMMENT.sub("", text.lower())):
        if token == "(":
            stack.append([])
            if len(stack) > MAX_NESTING:
                raise UserError(f"it is nested over {MAX_NESTING} levels deep")
        elif token == ")":
            if len(stack) == 1:
                raise UserError("a ')' closes nothing")
            closed = tuple(stack.pop())
            stack[-1].append(closed)
        else:
            stack[-1].append(tuple(token[1:-1].split()) if token[0] == "(" else token)
    if len(stack) > 1:
        raise UserError("a '(' is never closed, so it may be cut off")
    if len(stack[0]) != 1 or isinstance(stack[0][0], str):
        raise UserError("it is not one expression in parentheses")
    return stack[0][0]


def _show(node: Any) -> str:
    return node if isinstance(node, str) else f"({' '.join(map(_show, node))})"


def _sections(text: str) -> dict[str, tuple[Any, ...]]:
    """The parts of a `define` by keyword, or for an action by its name."""
    tree = parse(text)
    if tree[:1] != ("define",):
        raise UserError("it does not begin with '(define'")
    sections = {}
    for part in tree[1:]:
        if isinstance(part, str) or not part:
            raise UserError(f"'{_show(part)[:60]}' stands where a section should")
        if part[0] == ":action" and len(part) > 1:
            part = part[1:]
        name = _show(part[0])[:60]
        if name in sections:
            raise UserError(f"'{name}' is defined twice")
        sections[name] = part[1:]
    return sections


def _typed(words: Any) -> dict[str, str]:
    """The type of each name in `a b - t c - u`."""
    types: dict[str, str] = {}
    names: list[str] = []
    remaining = iter(words)
    for word in remaining:
        if not isinstance(word, str):
            raise UserError(f"'{_show(word)[:60]}' stands where a name should")
        if word == "-":
            types.update(dict.fromkeys(names, _show(next(remaining, "object"))))
            names = []
        else:
            names.append(word)
    return types | dict.fromkeys(names, "object")


def _types_named(condition: Any, predicate: str, variable: str) -> tuple[str, ...]:
    """The types in `(or (predicate variable TYPE) ...)` or in one such literal; else none."""
    literals = condition[1:] if condition[:1] == ("or",) else [condition]
    for literal in literals:
        if len(literal) != 3 or literal[:2] != (predicate, variable):
            return ()
        if not isinstance(literal[2], str) or literal[2].startswith("?"):
            return ()
    return tuple(literal[2] for literal in literals)


def _split_off_tools(action: str, body: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """Returns the action's body with ALFRED's own types put in, and the types that it had."""
    predicate, variable, usual = _TYPE_CONDITIONS[action]
    usual_condition = ("or", *((predicate, variable, kind) for kind in usual))
    match body:
        case (":parameters", parameters, ":precondition", ("and", *conditions), *effect):
            for place, condition in enumerate(conditions):
                if types := _types_named(condition, predicate, variable):
                    conditions[place] = usual_condition
                    precondition = ("and", *conditions)
                    return (
                        ":parameters",
                        parameters,
                        ":precondition",
                        precondition,
                        *effect,
                    ), types
    raise UserError(f"'{action}' is not as ALFRED's domain defines it")


@functools.lru_cache(maxsize=8)
def read_domain(text: str) -> Domain:
    """The domain, if it has the rules that the engine implements."""
    sections = _sections(text)
    tools = {}
    for action in sorted(_TYPE_CONDITIONS.keys() & sections.keys()):
        sections[action], tools[action] = _split_off_tools(action, sections[action])
    for name in sorted(sections.keys() - {"domain", ":functions", ":requirements"}):
        digest = hashlib.sha256(_show(sections[name]).encode(errors="replace")).hexdigest()
        if digest[:12] != _DIGESTS.get(name):
            raise UserError(f"'{name}' is not as ALFRED's domain defines it")
    if missing := sorted(_DIGESTS.keys() - sections.keys() - {"help"}):
        raise UserError(f"'{missing[0]}' is missing")
    return Domain(
        actions={
            name: {variable[1:]: kind for variable, kind in _typed(body[1]).items()}
            for name, body in sections.items()
            if body[:1] == (":parameters",) and name in _DIGESTS
        },
        predicates={name: tuple(_typed(rest).values()) for name, *rest in sections[":predicates"]},
        tools=tools,
    )


def read_problem(text: str, domain: Domain) -> tuple[Facts, Goal]:
    """The facts at the start, and the goal."""
    sections = _sections(text)
    required = {":objects", ":init", ":goal"}
    if missing := sorted(required - sections.keys()):
        raise UserError(f"'{missing[0]}' is missing")
    if unknown := sorted(sections.keys() - required - {"problem", ":domain", ":metric"}):
        raise UserError(f"the section '{unknown[0]}' is unknown")
    facts = _facts(sections[":init"], _typed(sections[":objects"]), domain)
    return facts, _goal(sections[":goal"])


def _facts(init: tuple[Any, ...], types: dict[str, str], domain: Domain) -> Facts:
    found = defaultdict(list)
    for fact in dict.fromkeys(init):
        if fact[:1] == ("=",):  # Costs and distances matter only to a planner.
            continue
        if not fact or domain.predicates.get(fact[0]) != tuple(map(types.get, fact[1:])):
            raise UserError(f"the fact {_show(fact)[:200]} does not fit the domain and ':objects'")
        found[fact[0]].append(fact[1:])
    if len(found["atlocation"]) != 1 or found["holds"] or found["holdsany"]:
        raise UserError("it does not start with one empty-handed agent at one location")
    for predicate in _FUNCTIONAL:
        if len(dict(found[predicate])) < len(found[predicate]):
            raise UserError(f"something has two '{predicate}' facts")
    return {predicate: frozenset(found[predicate]) for predicate in domain.predicates}


def _conjuncts(node: Any) -> Iterator[str]:
    """The literals of nested `and` and `exists`. Anything else comes out whole and fits no goal."""
    match node:
        case ("and", *parts):
            for part in parts:
                yield from _conjuncts(part)
        case ("exists", tuple(variables), body) if all(
            kind == _GOAL_VARIABLES.get(name, "object") for name, kind in _typed(variables).items()
        ):
            yield from (f"exists {name}" for name in _typed(variables))
            yield from _conjuncts(body)
        case ("not", ("=", str(left), str(right))):
            yield f"not = {left} {right}"
        case _:
            yield _show(node).removeprefix("(").removesuffix(")")


def _goal(section: tuple[Any, ...]) -> Goal:
    literals = set(_conjuncts(("and", *section)))
    types = dict(re.findall(r"^\w+type (\?\w+) (\w+)$", "\n".join(sorted(literals)), re.MULTILINE))
    wanted = types.get("?o", types.get("?o1", ""))
    target = types.get("?r", types.get("?ot", ""))
    for kind, pattern in _GOALS.items():
        bound = {f"exists {name}" for name in re.findall(r"\?\w+", pattern)}
        if literals == bound | set(pattern.format(object=wanted, target=target).split(", ")):
            return Goal(kind, wanted, target)
    raise UserError(f"the goal {_show(section)[1:-1][:300]} is none of ALFWorld's six kinds")
