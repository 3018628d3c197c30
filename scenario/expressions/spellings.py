"""Rewrites the calls that are only other spellings, most of them CVXPY's, in terms of the language's own functions.

This is done to the tree before it is checked, so no other module need know these spellings. As everywhere in a tree,
each name begins with the underscore that the parser has put in front of it, and so does each word in quotes.
"""

from __future__ import annotations

import ast

# These calls stand for a formula in their arguments a and b. A formula names each argument once, so that a random
# number is drawn once and a kink gets one private variable.
_FORMULAS = {
    "pos": "_max(a, 0)",
    "neg": "_max(-a, 0)",
    "logistic": "_softplus(a)",
    "logaddexp": "_logsumexp(a, b)",
    "multiply": "a * b",
    "matmul": "a @ b",
    "power": "a ** b",
    "transpose": "a.T",
    "tv": "_norm1(_diff(a))",
    "sum_smallest": "-_sum_largest(-a, b)",
}
_RENAMED = {"maximum": "max", "minimum": "min", "pnorm": "norm", "norm2": "norm", "log_sum_exp": "logsumexp"}
# The second argument of these is an axis.
_WITH_AN_AXIS = ("norm2", "log_sum_exp")
# The last argument of each of these functions may be given by this name.
_LAST_ARGUMENTS = {"norm": "_p", "pnorm": "_p", "power": "_p", "diff": "_k", "sum_largest": "_k", "sum_smallest": "_k"}


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"_{name}", ast.Load()), list(arguments), [])


def _transposed(matrix: ast.expr) -> ast.expr:
    return ast.Attribute(matrix, "T", ast.Load())


def _word(node: ast.expr) -> str:
    """Return the word that a node has in quotes, or "" if it is anything else."""
    return node.value[1:] if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def _by_formula(formula: str, call: ast.Call) -> ast.expr:
    """Return the formula with the call's arguments put in, or the call itself if its arguments do not fit."""
    root = ast.parse(formula, mode="eval")
    letters = sorted(node.id for node in ast.walk(root) if isinstance(node, ast.Name) and node.id in "ab")
    if call.keywords or len(call.args) != len(letters):
        return call
    arguments = dict(zip(letters, call.args, strict=True))

    class PutIn(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return arguments.get(node.id, node)

    result: ast.expr = PutIn().visit(root).body
    return result


def _reshaping(name: str, call: ast.Call) -> ast.expr:
    """Return `reshape` or `vec` as a call of `reshape` with one argument for each size, which goes column by column."""
    arguments = [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg == "_order")]
    if not call.args or len(arguments) < len(call.args) + len(call.keywords):
        return call
    order = _word(arguments.pop()) if _word(arguments[-1]) in ("C", "F") and len(arguments) > 1 else "F"
    value, *sizes = arguments
    if name == "vec":
        if sizes:
            return call
        sizes = [ast.Constant(-1)]
    elif len(sizes) == 1 and isinstance(sizes[0], ast.Tuple | ast.List):
        sizes = sizes[0].elts
    if order == "F":
        return _call("reshape", value, *sizes)
    return _transposed(_call("reshape", _transposed(value), *reversed(sizes)))


def _rewritten(node: ast.expr) -> ast.expr:
    """Return what a node stands for. A call whose arguments do not fit is kept, so that the check can say why."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return node
    name = node.func.id[1:]
    for keyword in list(node.keywords):
        if keyword.arg and keyword.arg == _LAST_ARGUMENTS.get(name) and len(node.args) == 1:
            node.args.append(keyword.value)
            node.keywords.remove(keyword)
    if name in _FORMULAS:
        return _by_formula(_FORMULAS[name], node)
    if name in ("reshape", "vec"):
        return _reshaping(name, node)
    if name in ("hstack", "vstack") and len(node.args) == 1 and isinstance(node.args[0], ast.Tuple | ast.List):
        node.args = node.args[0].elts
    if name in _WITH_AN_AXIS and len(node.args) > 1:
        node.keywords += [ast.keyword("_axis", each) for each in node.args[1:]]
        del node.args[1:]
    if name in ("norm", "pnorm") and len(node.args) == 2:
        if _word(node.args[1]) == "fro":
            node.args.pop()
        elif _word(node.args[1]) == "inf":
            node.args[1] = ast.Name("_inf", ast.Load())
    needs_two = name in ("maximum", "minimum")
    if name in _RENAMED and not (needs_two and len(node.args) < 2):
        node.func.id = f"_{_RENAMED[name]}"
    return node


def in_own_spelling(tree: ast.expr) -> ast.expr:
    """Return a tree with every such call rewritten. The tree is changed in place."""
    # The inner nodes come first. Recursion would exhaust the stack on a long sum.
    for parent in reversed(list(ast.walk(tree))):
        for field, child in ast.iter_fields(parent):
            if isinstance(child, ast.Call):
                setattr(parent, field, _rewritten(child))
            elif isinstance(child, list):
                child[:] = [_rewritten(each) for each in child]
    return _rewritten(tree)
