"""The symbol in physics of each column of a table, as Matplotlib draws it."""

import re
from collections.abc import Container

NAMED = {
    "t": "t",
    "renyi2": "S_2/N",
    "purity": r"\mathrm{tr}\,\rho^2",
    "num": r"\langle n\rangle",
    "rho_dot_squared": r"|\dot\rho|^2/N",
}


def symbol_of(column: str, table: Container[str] = ()) -> str:
    r"""Return the label of a column. One that the user has named stays as it is.

    On more than two levels x, y and z are spin matrices. The `table` shows that by the population of a third.

    >>> symbol_of("szz_2pi/L"), symbol_of("czz_y2"), symbol_of("ends")
    ('$S_{zz}(2\\pi/N)$', '$C^{zz}(2\\hat{y})$', 'ends')
    """
    name, levels = found.groups() if (found := re.fullmatch(r"(.+)_d(\d+)", column)) else (column, "")
    if found := re.fullmatch(r"m([xyz])", name):
        is_pauli = levels == "2" if levels else "p2" not in table
        symbol = rf"\langle\sigma^{found[1]}\rangle" if is_pauli else rf"\langle S^{found[1]}\rangle"
    elif found := re.fullmatch(r"c(xx|yy|zz)_([yz]?)(\d+)", name):
        direction = rf"\hat{{{found[2]}}}" if found[2] else ""
        symbol = f"C^{{{found[1]}}}({found[3]}{direction})"
    elif found := re.fullmatch(r"szz((_(0|pi|2pi/L))+)", name):
        symbol = "S_{{zz}}({})".format(found[1][1:].replace("pi", r"\pi").replace("_", ", ").replace("L", "N"))
    elif found := re.fullmatch(r"p(\d+)", name):
        symbol = f"p_{{{found[1]}}}"
    elif name in NAMED:
        symbol = NAMED[name]
    else:
        return column
    return f"${symbol}$" + f", {levels} levels" * bool(levels)
