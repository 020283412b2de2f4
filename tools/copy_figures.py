"""Refresh the docs' pictures and the table of claims in docs/paper.md, after `make figures`."""

import re
import sys
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"


if __name__ == "__main__":
    source = Path(sys.argv[1])
    if not (source / "claims.md").exists():
        raise SystemExit(f"{source} has no claims.md; run `make figures` first")
    (DOCS / "figures").mkdir(exist_ok=True)
    for path in source.glob("fig-*.png"):
        if "synthetic" not in path.stem:  # a palette makes each a third of the size
            Image.open(path).convert("RGB").quantize(128).save(
                DOCS / "figures" / path.name, optimize=True
            )
    page, claims = DOCS / "paper.md", (source / "claims.md").read_text(encoding="utf-8")
    table = r"(?s)(?<=<!-- claims -->\n).*(?=<!-- end of claims -->)"
    page.write_text(
        re.sub(table, lambda _: claims, page.read_text(encoding="utf-8")), encoding="utf-8"
    )
