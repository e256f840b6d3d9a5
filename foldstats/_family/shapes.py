"""The names under which parameters become scipy's shapes."""

import keyword
import re
import unicodedata

# Names that clash with the arguments of scipy's methods.
RESERVED = re.compile(
    "loc|scale|size|self|moments|x|q|dist|order|confidence|random_state|discrete|method|tol"
    "|args|kwds|func|lb|ub|conditional|optimizer|data"
)


def shape_name(name: str) -> str:
    """A parameter's name as a shape: Greek letters spelt out, other marks dropped, and an
    underscore after a name that Python or scipy has taken. scipy passes shapes to `exec`.

    >>> [shape_name(name) for name in ("v", "α", "λ", "a_{1}", "_k", "scale")]
    ['v', 'alpha', 'lambda_', 'a_1', 'k', 'scale_']
    """
    spelt = "".join(map(_spelt, unicodedata.normalize("NFKD", name)))
    plain = re.sub(r"\W", "", spelt, flags=re.ASCII).lstrip("_")
    if not plain[:1].isalpha():
        plain = "p" + plain
    return plain + "_" if keyword.iskeyword(plain) or RESERVED.fullmatch(plain) else plain


def _spelt(letter: str) -> str:
    words = unicodedata.name(letter, "").split()
    if words[:1] != ["GREEK"]:
        return letter
    name = words[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if "CAPITAL" in words else name
