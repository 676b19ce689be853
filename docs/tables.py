"""Write the manual's tables of what combines with what: `python docs/tables.py`."""

from pathlib import Path

from ppjax.engine.schemes.methods import METHODS
from ppjax.engine.setup.support import FEATURES, REFUSALS
from ppjax.files import write_text

PAGE = Path(__file__).with_name("operators.md")
_MARK = "<!-- docs/tables.py writes the rest of this page. -->\n"


def tables() -> str:
    lines = ["| a model with | cannot use the methods |", "|---|---|"]
    for name, feature in FEATURES.items():
        if refused := [f"`{method}`" for method in METHODS if method not in feature.methods]:
            lines.append(f"| {name} | {', '.join(refused)} |")
    lines += ["", "| this | does not combine with |", "|---|---|"]
    for subject in dict.fromkeys(refusal.subject for refusal in REFUSALS):
        others = [other for each in REFUSALS if each.subject == subject for other in each.others]
        lines.append(f"| {subject} | {', '.join(others)} |")
    return "\n".join(lines) + "\n"


def current_page() -> str:
    return f"{PAGE.read_text(encoding='utf-8').split(_MARK)[0]}{_MARK}\n{tables()}"


if __name__ == "__main__":
    write_text(PAGE, current_page())
