"""Compiles a game's TextWorld grammar into the wording of its commands and replies.

All that a game can ever say is checked when it loads, and no text of the file is run as code.
"""

import dataclasses
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from uniopsd.errors import UserError

from .pddl import MAX_CHARS, Domain, Facts

MAX_DEPTH = 20
MAX_SYMBOLS = 5000
MAX_QUERY_VARIABLES = 4

Binding = dict[str, str]  # Variable to identifier.
Names = dict[str, str]  # Identifier to the name that the player sees.
Phrase = Callable[[Facts, Binding, Names], str]
_Scope = dict[str, str]  # Variable to type.
_Query = list[tuple[str, list[str]]]

# What a command must name, so that no two moves share their wording.
SUBJECTS = {
    "gotolocation": ("r",),
    "openobject": ("r",),
    "closeobject": ("r",),
    "examinereceptacle": ("r",),
    "examineobject": ("o",),
    "toggleobject": ("o",),
    "pickupobject": ("o", "r"),
    "putobject": ("o", "r"),
    "cleanobject": ("o", "r"),
    "heatobject": ("o", "r"),
    "coolobject": ("o", "r"),
    "sliceobject": ("co", "ko"),
    "look": (),
    "inventory": (),
    "help": (),
}
# In TextWorld `not_p` holds only once a move has made `p` false, which never befalls `istoggled`.
NEGATIONS = ("not_inreceptacle", "not_istoggled")
_UNTRACKED = ("checked", "ison")

_STATEMENT = re.compile(
    r"""\s+ | \#[^\n]* | (?P<close>\}) | action\s+(?P<action>[\w/-]+)\s*\{
    | (?P<key>template|feedback)\s*::\s*"(?P<text>[^"]*)"\s*;
    | grammar\s*::\s*"{3}(?P<rules>[^"]*+(?:"(?!"")[^"]*+)*+)"{3}\s*;""",
    re.VERBOSE,
)
_SYMBOL = re.compile(
    r"""(?P<text>[^;|"<>\[\]\#{}\t]+) | \#(?P<rule>[^\#]+)\#
    | (?P<list>\[)? \{ (?P<item>[^|\[\]{}\n<>]+) (?:\|(?P<given>[^|{}]+))? \} (?(list)\])""",
    re.VERBOSE,
)
_ATOM = re.compile(r"\s*(\w+)\(((?:\w+:\s*\w+,\s*)*\w+:\s*\w+)\)\s*")
_TERM = re.compile(r"'([^'\\]*)'|(\w+)\.(name|id|indefinite|definite)")
_DESTINATION = "[{r.name | receptacleatlocation(r:receptacle, lend:location)}]"


@dataclasses.dataclass(frozen=True)
class Grammar:
    """By action, a format string over the names of its `SUBJECTS`, and its reply."""

    commands: dict[str, str]
    replies: dict[str, Phrase]
    intro: Phrase


def read_grammar(text: str, domain: Domain) -> Grammar:
    """The wording of the domain's actions."""
    actions, rules = _read_document(text)
    compiler = _Compiler(rules, domain)
    commands = {}
    replies = {}
    for action, parameters in domain.actions.items():
        if len(actions.get(action, ())) != 2:
            raise UserError(f"the action '{action}' needs a template and a feedback")
        commands[action] = _command(action, actions[action]["template"])
        replies[action] = compiler.phrase(actions[action]["feedback"], parameters, ())
    shapes = [command.format("", "") for command in commands.values()]
    # The two kinds of `examine` may share a wording: nothing is both receptacle and object.
    shapes.remove(commands["examineobject"].format(""))
    if len(set(shapes)) < len(shapes):
        raise UserError(f"two actions are both worded '{max(shapes, key=shapes.count)}'")
    return Grammar(commands, replies, compiler.phrase("#intro#", {}, ()))


def _scan(pattern: re.Pattern[str], text: str) -> Iterator[re.Match[str]]:
    position = 0
    while position < len(text):
        match = pattern.match(text, position)
        if not match:
            raise UserError(f"the syntax at {text[position : position + 40]!r} is unknown")
        yield match
        position = match.end()


def _read_document(text: str) -> tuple[dict[str, dict[str, str]], dict[str, Any]]:
    if len(text) > MAX_CHARS:
        raise UserError(f"it is over {MAX_CHARS:,} characters long")
    actions: dict[str, dict[str, str]] = {}
    rules: dict[str, Any] = {}
    action: dict[str, str] | None = None
    for match in _scan(_STATEMENT, text):
        if match["rules"] is not None:
            rules |= _read_rules(match["rules"])
        elif match["action"] and action is None:
            action = actions[match["action"].lower()] = {}
        elif match["key"] and action is not None and match["key"] not in action:
            action[match["key"]] = match["text"]
        elif match["close"] and action is not None:
            action = None
        elif match.lastgroup:
            raise UserError(f"{match[0][:40]!r} is out of place")
    if action is not None:
        raise UserError("its last action is cut off")
    return actions, rules


def _read_rules(block: str) -> dict[str, Any]:
    try:
        rules = json.loads(re.sub(r"(?m)^[ \t]*#.*", "", block) if "#" in block else block)
    except (ValueError, RecursionError) as error:
        raise UserError(f"a block of rules is not valid JSON ({error})") from None
    if not isinstance(rules, dict):
        raise UserError("a block of rules is not a JSON object")
    return rules


def _command(action: str, template: str) -> str:
    command = template.replace(_DESTINATION, "{r}") if action == "gotolocation" else template
    rest = command
    for index, subject in enumerate(SUBJECTS[action]):
        field = re.compile(rf"\{{{subject}(?:\.name)?\}}")
        command, count = field.subn(f"{{{index}}}", command)
        rest = field.sub("x", rest) if count else ""
    if not re.fullmatch(r"\w(?:[\w /,.'-]*\w)?", rest):
        raise UserError(f"the template {template[:80]!r} of '{action}' is unknown")
    return command


def _matches(query: _Query, facts: Facts, start: Binding) -> list[Binding]:
    """Each way to satisfy `query`, in identifier order. No two variables take one value."""
    bindings = [start]
    for predicate, variables in query:
        extended = []
        for binding in bindings:
            values = tuple(map(binding.get, variables))
            if None not in values:
                if values in facts[predicate]:
                    extended.append(binding)
                continue
            rows: Any = facts[predicate]
            for index, value in enumerate(values):
                if value is not None:
                    rows = [row for row in rows if row[index] == value]
            for row in sorted(rows):
                candidate = binding | dict(zip(variables, row, strict=True))
                if len(set(candidate.values())) == len(candidate):
                    extended.append(candidate)
        bindings = extended
    return bindings


def _constant(text: str) -> Phrase:
    return lambda facts, binding, names: text


def _joined(parts: list[Phrase]) -> Phrase:
    if len(parts) == 1:
        return parts[0]
    return lambda facts, binding, names: "".join([part(facts, binding, names) for part in parts])


def _term(text: str, scope: _Scope) -> Phrase:
    """One summand of an expression such as `o.indefinite + ' ' + o.name`."""
    match = _TERM.fullmatch(text.strip())
    if not match or (match[2] and match[2] not in scope):
        raise UserError(f"the expression {text.strip()[:60]!r} is unknown")
    literal, variable, attribute = match.groups()
    if attribute == "name":
        return lambda facts, binding, names: names[binding[variable]]
    if attribute == "id":
        return lambda facts, binding, names: binding[variable]
    return _constant({"indefinite": "a", "definite": "the"}.get(attribute, literal))


class _Compiler:
    """Turns rules into closures. `path` is the chain of rules that led to the one at hand."""

    def __init__(self, rules: dict[str, Any], domain: Domain) -> None:
        self._rules = rules
        self._signatures = {p: t for p, t in domain.predicates.items() if p not in _UNTRACKED}
        self._signatures |= {p: domain.predicates[p.removeprefix("not_")] for p in NEGATIONS}
        self._symbols = 0
        self._parameters = 0

    def phrase(self, text: str, scope: _Scope, path: tuple[str, ...]) -> Phrase:
        if not path:
            self._parameters = len(scope)
        # TextWorld's parser drops white space at the start, and would read `//` as a comment.
        text = text.lstrip()
        if text.startswith("//"):
            raise UserError(f"the syntax at {text[:40]!r} is unknown")
        return _joined([self._symbol(match, scope, path) for match in _scan(_SYMBOL, text)])

    def _spend(self, symbols: int = 1) -> None:
        self._symbols += symbols
        if self._symbols > MAX_SYMBOLS:
            raise UserError(f"its rules expand to over {MAX_SYMBOLS:,} symbols")

    def _symbol(self, match: re.Match[str], scope: _Scope, path: tuple[str, ...]) -> Phrase:
        self._spend()
        if match["text"]:
            return _constant(match["text"])
        if match["rule"]:
            return self._rule(match["rule"], scope, path)
        query, inner = self._query(match["given"] or "", scope)
        item = self._item(match["item"], inner, path)
        if match["list"]:
            return self._list(query, item, scope, path)
        if not query:
            return item
        return lambda facts, binding, names: "".join(
            [item(facts, found, names) for found in _matches(query, facts, binding)]
        )

    def _item(self, text: str, scope: _Scope, path: tuple[str, ...]) -> Phrase:
        if rule := re.fullmatch(r"#([^#]+)#\s*", text):
            return self._rule(rule[1], scope, path)
        # A name is never empty, so its fallback never shows.
        terms = re.sub(r"^(\w+\.name) or \w+\.id\s*$", r"\1", text).split("+")
        self._spend(len(terms))
        return _joined([_term(term, scope) for term in terms])

    def _list(self, query: _Query, item: Phrase, scope: _Scope, path: tuple[str, ...]) -> Phrase:
        empty, comma, conjunction = (
            self._rule(name, scope, path)
            for name in ("list_empty", "list_separator", "list_last_separator")
        )

        def listed(facts: Facts, binding: Binding, names: Names) -> str:
            items = [item(facts, found, names) for found in _matches(query, facts, binding)]
            if len(items) < 2:
                return items[0] if items else empty(facts, binding, names)
            first = comma(facts, binding, names).join(items[:-1])
            return first + conjunction(facts, binding, names) + items[-1]

        return listed

    def _rule(self, name: str, scope: _Scope, path: tuple[str, ...]) -> Phrase:
        """The first alternative whose condition holds."""
        if name in path or len(path) >= MAX_DEPTH:
            raise UserError(f"the rule '{name[:60]}' is circular or over {MAX_DEPTH} levels deep")
        alternatives: list[tuple[_Query, Phrase]] = []
        for condition, text in self._alternatives(name):
            self._spend()
            phrase = self.phrase(text, scope, (*path, name))
            if not condition:
                return _first_that_holds(alternatives, phrase) if alternatives else phrase
            alternatives.append((self._query(condition, scope)[0], phrase))
        raise UserError(f"the rule '{name[:60]}' has no alternative without a condition")

    def _alternatives(self, name: str) -> Iterator[tuple[str, str]]:
        if not isinstance(self._rules.get(name), list):
            raise UserError(f"the rule '{name[:60]}' is missing")
        for entry in self._rules[name]:
            fields = (entry.get("condition", ""), entry.get("rhs")) if type(entry) is dict else ()
            if [type(field) for field in fields] != [str, str]:
                raise UserError(f"the rule '{name[:60]}' needs a string as 'rhs' and 'condition'")
            yield fields  # type: ignore[misc]

    def _query(self, text: str, scope: _Scope) -> tuple[_Query, _Scope]:
        """The atoms of `p(a:t) & q(a:t, b:u)`, and the scope with their variables."""
        query = []
        scope = dict(scope)
        for atom in text.split("&") if text else ():
            self._spend()
            match = _ATOM.fullmatch(atom)
            typed = dict(re.findall(r"(\w+):\s*(\w+)", match[2])) if match else {}
            if (
                not match
                or len(typed) != match[2].count(":")
                or self._signatures.get(match[1]) != tuple(typed.values())
                or any(scope.setdefault(name, kind) != kind for name, kind in typed.items())
                or len(scope) > self._parameters + MAX_QUERY_VARIABLES
            ):
                raise UserError(f"the condition {atom.strip()[:80]!r} is unknown")
            query.append((match[1], list(typed)))
        return query, scope


def _first_that_holds(alternatives: list[tuple[_Query, Phrase]], otherwise: Phrase) -> Phrase:
    def chosen(facts: Facts, binding: Binding, names: Names) -> str:
        for query, phrase in alternatives:
            if _matches(query, facts, binding):
                return phrase(facts, binding, names)
        return otherwise(facts, binding, names)

    return chosen
