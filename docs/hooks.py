"""What MkDocs does to each page."""

import re
from typing import Any

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Turn `math` blocks into MathML, which needs no script."""

    def render(block: re.Match) -> str:
        return f'<div class="formula">{convert(block[1], display="block")}</div>'

    return re.sub(r"^```math\n(.*?)\n```$", render, markdown, flags=re.M | re.S)


def on_page_content(html: str, **_: Any) -> str:
    """Drop the docstring that a generated `__init__` inherits from `object`."""
    return html.replace(f"<p>{object.__init__.__doc__}</p>", "")
