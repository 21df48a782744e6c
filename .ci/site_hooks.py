"""Brings into the site what lies outside `docs/`: the README, the studies, and the source files that pages link to."""

import base64
import json
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([\w/.]+\.(?:py|csv|json))\)")


def on_files(files: Files, config: object) -> Files:
    def add(name: str, content: str | bytes) -> None:
        files.append(File.generated(config, name, content=content))

    for source in {name for page in ROOT.glob("docs/*.md") for name in OUTSIDE.findall(page.read_text())}:
        add(f"source/{source}.txt", (ROOT / source).read_text())
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](").replace("[`examples/`](examples)", "`examples/`")
    add("index.md", re.sub(r"examples/(\w+)\.ipynb", r"studies/\1.md", readme))
    for notebook in ROOT.glob("examples/*.ipynb"):
        parts = []
        for cell in json.loads(notebook.read_text())["cells"]:
            text = "".join(cell["source"])
            parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
            for output in cell.get("outputs", []):
                shown = output.get("data", {"text/plain": output.get("text", "")})
                if "image/png" in shown:
                    add(f"studies/{(name := f'{notebook.stem}{len(parts)}.png')}", base64.b64decode(shown["image/png"]))
                    parts.append(f"![A chart]({name})")
                else:
                    parts.append("".join(shown.get("text/html") or ["```text\n", *shown["text/plain"], "\n```"]))
        add(f"studies/{notebook.stem}.md", "\n\n".join(parts))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return OUTSIDE.sub(r"](source/\1.txt)", markdown)


class FencedExamples(griffe.Extension):
    """Markdown would take a docstring's example for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?ms)^>>> .*?(?=\n\n|\Z)", r"```pycon\n\g<0>\n```", obj.docstring.value)
