"""What the text of a formula says: which columns a factor reads, and how."""

import ast
import re
from collections.abc import Collection
from functools import partial
from typing import Any
from unicodedata import normalize

from ....solver.support.checks import warn

MODULES, TYPES = ("np", "contr", "_contr"), ("float", "int", "bool")
CENTRING = ("center", "scale", "standardize")
QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
POLYNOMIAL = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Load)
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.USub, ast.UAdd, ast.Pow, ast.Div)


def syntax_of(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """Return the syntax tree of a factor that is Python code, and the names in backticks that its
    aliases stand for."""
    aliases: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        if found[0][0] != "`":
            return found[0]
        aliases[name := f"_quoted_{len(aliases)}"] = found[0][1:-1]
        return name

    return ast.parse(re.sub(QUOTED, alias, factor.expr), mode="eval").body, aliases


def columns_in(factor: Any) -> set[str]:
    """Return the columns that one factor of a term reads. formulaic's own list cuts a name at its
    dot, and takes a built-in function for a column."""
    if factor.eval_method.name != "PYTHON":
        return {factor.expr} if factor.eval_method.name == "LOOKUP" else set()
    tree, aliases = syntax_of(factor)
    nodes = list(ast.walk(tree))
    others, quoted = set(), set()
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in MODULES:
            others.add(node.value)
        if isinstance(node, ast.Call):
            function, options = ast.unparse(node.func), [k.value for k in node.keywords]
            # After its column, C takes a contrast, which may be a bare name such as Treatment.
            others |= {node.func, *(node.args[1:] + options if function == "C" else ())}
            types = node.args if function.endswith(".astype") else options
            others |= {part for part in types if ast.unparse(part) in TYPES}
            if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                quoted.add(str(node.args[0].value))
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in others]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    return quoted | {aliases.get(node.id, node.id) for node in names if node.id not in bound}


def with_calls_unhidden(code: str, columns: Collection[Any]) -> str:
    """Rename each call of a function that a column would hide, so that C(A) becomes _C(A)."""

    def renamed(found: re.Match[str]) -> str:
        return f"_{found[0]}" if not found[1] and found[0] in columns else found[0]

    return re.sub(rf"({QUOTED})|(?<![\w.])\w+(?=\()", renamed, code)


def with_names_as_spelt(text: str, columns: Collection[Any]) -> str:
    """Spell each name as its column does. Python turns a micro sign in a name into a Greek mu, in
    keywords and in code, so in code such a name is quoted with Q."""
    from formulaic.parser.algos.tokenize import tokenize

    spellings = {normalize("NFKC", c): c for c in columns if isinstance(c, str) and not c.isascii()}

    def respelt(found: re.Match[str], in_code: bool) -> str:
        name = found[0].strip("`")
        name = name if name in columns else spellings.get(normalize("NFKC", name), name)
        if in_code and name in columns and normalize("NFKC", name) != name:
            return f"Q({name!r})"
        return found[0] if name == found[0].strip("`") else f"`{name}`"

    if text.isascii() and not spellings:
        return text
    text = re.sub(rf"{QUOTED}|\w+", partial(respelt, in_code=False), text)
    for code in {token.token for token in tokenize(text) if token.kind.value == "python"}:
        text = text.replace(code, re.sub(rf"{QUOTED}|\w+", partial(respelt, in_code=True), code))
    return text


def warn_of_lost_powers(text: str) -> None:
    """Warn of a^2, which in a formula is just a, as (a + b)^2 is a + b + a:b."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = [(token.token, token.kind.value) for token in tokenize(text)]
    except FormulaicError:  # reported when the formula is used
        return
    for i, (symbol, kind) in enumerate(tokens[:-1]):
        if kind == "operator" and symbol in ("^", "**") and i > 0:
            is_wrapped = i > 2 and (tokens[i - 3][0], tokens[i - 1][0]) == ("(", ")")
            (base, base_kind), power = tokens[i - 1 - is_wrapped], tokens[i + 1][0]
            if base_kind in ("name", "python") and power != "1":
                base = base if base.isidentifier() or base_kind == "python" else f"`{base}`"
                warn(
                    f"in a formula, {base}{symbol}{power} means just {base}; for the power, write "
                    f"I({base}**{power})"
                )


def is_polynomial(factor: Any) -> bool:
    if factor.eval_method.name != "PYTHON":
        return True
    tree = syntax_of(factor)[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            if ast.unparse(node.func) not in ("I", "Q", *CENTRING) or len(node.args) != 1:
                return False
        elif not isinstance(node, POLYNOMIAL + ARITHMETIC):
            return False
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.Div):
            number = node.right.value if isinstance(node.right, ast.Constant) else None
            if not isinstance(number, int | float) or (isinstance(node.op, ast.Pow) and number % 1):
                return False
    return True
