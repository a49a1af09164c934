"""Any text as LaTeX that prints it, in a table's cell, with no package loaded."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
    " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = {
    "PLUS-MINUS SIGN": r"\pm",
    "MINUS SIGN": "-",
    "LESS-THAN OR EQUAL TO": r"\le",
    "GREATER-THAN OR EQUAL TO": r"\ge",
    "NOT EQUAL TO": r"\ne",
    "ALMOST EQUAL TO": r"\approx",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "PARTIAL DIFFERENTIAL": r"\partial",
}
for _name in _GREEK.split():
    _case = "SMALL" if _name.islower() else "CAPITAL"
    _SYMBOLS[f"GREEK {_case} LETTER {_name.replace('mbda', 'mda')}"] = f"\\{_name}"
_ESCAPES = {character: "\\" + character for character in "%&_#${}"}
_ESCAPES |= {unicodedata.lookup(name): f"${code}$" for name, code in _SYMBOLS.items()}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r'\texttt{"}'}
_ESCAPES |= {"`": r"\textasciigrave{}"}
_TABLE = str.maketrans(_ESCAPES)


def escaped(text: str) -> str:
    """Scripts other than Latin and Greek stay as they are, and need XeLaTeX or LuaLaTeX."""
    words = " ".join(unicodedata.normalize("NFC", text).split())
    code = "".join(filter(str.isprintable, words)).translate(_TABLE)
    code = re.sub(r"([-',])(?=\1)", r"\1{}", code)  # pairs that TeX would join into one sign
    # The `\\` that ends the row before would take either of these for its own argument.
    return "{}" + code if code.startswith(("[", "*")) else code
