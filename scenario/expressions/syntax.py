"""Parses the text of an expression, and refuses whatever is not in the language.

Python's parser reads the text, and each node of the tree is then checked against what is allowed. Python never
evaluates anything.
"""

from __future__ import annotations

import ast
import re
import warnings
from functools import lru_cache
from itertools import accumulate

from ..errors import ScenarioError
from .spellings import in_own_spelling

MAX_LENGTH = 100_000  # characters
MAX_DEPTH = 100  # brackets within brackets
# A message quotes at most this many characters of an expression.
_LONGEST_QUOTE = 60

OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.BitAnd: "and",
    ast.BitOr: "or",
}
RELATIONS = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "==", ast.Lt: "<", ast.Gt: ">", ast.NotEq: "!="}

# Each function's name, with the fewest and the most arguments that the function takes.
Functions = dict[str, tuple[int, int]]
# The most arguments of a function that takes any number of them.
_MANY = 10_000


def _taking(fewest: int, most: int, names: str) -> Functions:
    """Return the entries of functions that take the same numbers of arguments. Spaces separate the names."""
    return dict.fromkeys(names.split(), (fewest, most))


FUNCTIONS = {
    **_taking(1, 1, "exp log ln log10 log1p sqrt square sin cos tanh cosh softplus floor abs"),
    **_taking(1, 1, "sum_squares norm1 norm_inf cumsum eye arange diag trace"),
    **_taking(1, 1, "entr inv_pos xexp geo_mean harmonic_mean"),
    **_taking(1, 2, "huber sum mean norm diff ones zeros"),
    **_taking(2, 2, "dot quad_form outer kl_div quad_over_lin sum_largest"),
    **_taking(0, 2, "rand randn"),
    **_taking(2, 3, "reshape rel_entr"),
    **_taking(1, _MANY, "logsumexp min max hstack vstack"),
    # `spellings.py` has rewritten any call of these that has the right arguments.
    **_taking(1, 1, "pos neg logistic transpose tv vec norm2 log_sum_exp"),
    **_taking(1, 2, "pnorm"),
    **_taking(2, 2, "logaddexp multiply matmul power sum_smallest"),
    **_taking(2, _MANY, "maximum minimum"),
}
# With `axis=`, these functions of a vector are applied to each column or each row of a matrix.
ALONG_AN_AXIS = ("max", "min", "logsumexp", "norm", "norm1", "norm_inf", "sum_squares", "cumsum", "diff")
# The further functions that only a rule may call.
RULE_FUNCTIONS = {
    **_taking(1, 1, "other sent total largest smallest mix lap hess project dual sign"),
    **_taking(1, 2, "grad"),
    **_taking(2, 2, "prox argmin minimise solve topk randk trimmed"),
}
# The one argument that each of these functions takes by its name, as it is parsed.
_NAMED_ARGUMENTS = {"sum": "_axis", "mean": "_axis", "grad": "_batch"} | dict.fromkeys(ALONG_AN_AXIS, "_axis")
# The names that functions have elsewhere. They are not accepted, but the message offers the right name.
_SYNONYMS = {
    "gradient": "grad",
    "hessian": "hess",
    "minimize": "minimise",
    "proj": "project",
    "laplacian": "lap",
    "sgn": "sign",
    "fabs": "abs",
    "inner": "dot",
}
# An underscore is put in front of each name before parsing, so that a param may be called `lambda`.
_START_OF_NAME = re.compile(r"(?<![\w.])(?=[^\W\d])")
_SINGLE_EQUALS_SIGN = re.compile(r"(?<![<>=!])=(?!=)")
_CHANGE_OF_DEPTH = {"(": 1, "[": 1, ")": -1, "]": -1}
_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "≤": "<=", "≥": ">=", "×": "*", "·": "*", "²": "**2", "³": "**3", "ᵀ": ".T"}
)
_GRAMMAR = "Use numbers, names, + - * / % ^ @, brackets and functions such as exp; write products with *."
_RULE_GRAMMAR = " To choose, multiply by a comparison, as in (k > 0)*a + (k == 0)*b. For //, use floor."


def brief(text: str) -> str:
    """Return the text in quotes for a message, cut short if it is long."""
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    return repr(text)


def name_of(node: ast.Name) -> str:
    """Return a name as the user wrote it, without the underscore that `parse` put in front."""
    return node.id[1:]


@lru_cache(maxsize=4096)
def parse(text: str, in_rule: bool = False) -> ast.expr:
    """Return the checked tree of an expression. With `in_rule`, the functions of rules are allowed too."""
    if len(text) > MAX_LENGTH:
        raise ScenarioError(f"The expression has more than {MAX_LENGTH:,} characters. Put its numbers in `params`.")
    if _bracket_depth(text) > MAX_DEPTH:
        raise ScenarioError(
            f"{brief(text)} is nested more than {MAX_DEPTH} brackets deep. Give it as a Python function."
        )
    try:
        tree = in_own_spelling(_python_tree(text))
    except (SyntaxError, ValueError):
        raise ScenarioError(f"{brief(text)} is not a valid expression.{_hints(text, in_rule)} {_GRAMMAR}") from None
    except (RecursionError, MemoryError):
        raise ScenarioError(f"{brief(text)} is too long or nested too deeply. Give it as a Python function.") from None
    indices = {id(node.slice) for node in ast.walk(tree) if isinstance(node, ast.Subscript)}
    for node in ast.walk(tree):
        # A tuple is allowed only as an index, as in M[0, 1].
        if not (isinstance(node, ast.Tuple) and id(node) in indices):
            _check_node(node, text, in_rule)
    return tree


def _bracket_depth(text: str) -> int:
    """Return the largest number of brackets that are open at once."""
    changes = (_CHANGE_OF_DEPTH.get(letter, 0) for letter in text)
    return max(accumulate(changes), default=0)


def _python_tree(text: str) -> ast.expr:
    """Rewrite the text as one line of Python, and return the tree that Python's parser makes of that line."""
    if "#" in text:
        # Python would take the rest for a comment, and drop it silently.
        raise SyntaxError
    one_line = " ".join(text.translate(_TYPOGRAPHY).split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(_START_OF_NAME.sub("_", one_line), mode="eval").body


def _hints(text: str, in_rule: bool) -> str:
    """Return a sentence, after a space, for each likely reason why the text could not be parsed."""
    hints = ""
    if _SINGLE_EQUALS_SIGN.search(text):
        hints += " An equality is written ==."
    if "'" in text:
        hints += " A rate stands only before the =." if in_rule else " A transpose is written .T."
    if in_rule and text.rstrip()[-1:] in "+-*/":
        hints += " To go on in the next line, leave a bracket open."
    if re.search(r"\b(and|or|not)\b", text):
        hints += " Combine comparisons with &, | and ~, as in (c > 1) & (c < 4)."
    return hints


def names_in(tree: ast.expr) -> set[str]:
    """Return the names in an expression, apart from the names of the functions that it calls."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return {name_of(node) for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called}


def _allowed_functions(in_rule: bool) -> Functions:
    return FUNCTIONS | RULE_FUNCTIONS if in_rule else FUNCTIONS


def _suggest_function(name: str, in_rule: bool) -> str:
    """Return a sentence that offers the function which an unknown name stands for, or that lists all the functions.

    A name that is spelt alike is often another function, as log2 and log are. So a function is offered only if the
    name is a known synonym, or differs only in case.
    """
    allowed = _allowed_functions(in_rule)
    meant = _SYNONYMS.get(name.casefold(), name.casefold())
    if meant in allowed:
        return f"Did you mean '{meant}'?"
    return f"The functions are: {', '.join(sorted(allowed))}."


def _check_call(name: str, call: ast.Call, text: str, in_rule: bool) -> None:
    """Raise an error if the function is unknown, or does not take the arguments that it is given."""
    allowed = _allowed_functions(in_rule)
    if name not in allowed:
        raise ScenarioError(f"There is no function {brief(name)}. {_suggest_function(name, in_rule)}")
    keywords = [keyword.arg for keyword in call.keywords]
    if keywords and not (call.args and keywords == [_NAMED_ARGUMENTS.get(name)]):
        taken = f"It takes only `{_NAMED_ARGUMENTS[name][1:]}`" if name in _NAMED_ARGUMENTS else "Leave out the name"
        raise ScenarioError(f"In {brief(text)}, {name} has a named argument. {taken}.")
    if keywords and name in ("max", "min", "logsumexp") and len(call.args) > 1:
        raise ScenarioError(f"In {brief(text)}, {name} has several arguments and an axis. With an axis, give it one.")
    if name == "grad" and len(call.args) > 1:
        raise ScenarioError(f"In {brief(text)}, grad has 2 arguments. Give it 1, and for a minibatch add batch=n.")
    fewest, most = allowed[name]
    count = len(call.args) + (0 if name in ALONG_AN_AXIS else len(keywords))
    if not fewest <= count <= most:
        given = "1 argument" if count == 1 else f"{count} arguments"
        raise ScenarioError(f"In {brief(text)}, {name} has {given}. Give it {_range_in_words(fewest, most)}.")


def _range_in_words(fewest: int, most: int) -> str:
    if fewest == most:
        return str(fewest)
    if most == _MANY:
        return f"{fewest} or more"
    return f"{fewest} to {most}"


def _check_node(node: ast.AST, text: str, in_rule: bool) -> None:
    """Raise an error if this node of the tree is not in the language. The node's children are not checked."""
    match node:
        case ast.Call(func=ast.Name() as function):
            _check_call(name_of(function), node, text, in_rule)
        case ast.Call(func=ast.Attribute(attr=name)):
            if name in _allowed_functions(in_rule):
                remedy = f"Write {name}(...) by itself."
            else:
                remedy = _suggest_function(name, in_rule)
            raise ScenarioError(f"{brief(text)} calls a function through a dot, which is not allowed. {remedy}")
        case ast.Constant(value=int() | float()) | ast.Name() | ast.Attribute(attr="T") | ast.Subscript() | ast.Slice():
            pass
        case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.List() | ast.keyword():
            pass
        case ast.Load() | ast.USub() | ast.UAdd() | ast.Invert():
            pass
        case ast.Tuple():
            raise ScenarioError(f"{brief(text)} has a stray comma. Write decimals with a point.")
        case _ if type(node) not in OPERATORS and type(node) not in RELATIONS:
            remedy = _GRAMMAR + _RULE_GRAMMAR if in_rule else _GRAMMAR
            raise ScenarioError(f"{brief(text)} holds something that is not allowed. {remedy}")
