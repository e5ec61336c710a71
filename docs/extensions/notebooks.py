"""A MkDocs hook that makes a page of each stored notebook, with its outputs. Nothing is run."""

import base64
import json
import pathlib

from mkdocs.structure.files import File

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def on_config(config):
    config.nav.insert(-1, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files, config):
    for path in NOTEBOOKS:
        pictures = {}
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        parts = [part for cell in cells for part in _parts(cell, path.stem, pictures)]
        parts.insert(1, f"This page is the [notebook `{path.name}`]({path.name}).")
        contents = {f"{path.stem}.md": "\n\n".join(parts), path.name: path.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def _parts(cell, stem, pictures):
    source = "".join(cell["source"])
    if cell["cell_type"] == "markdown":
        # A link to the manual is written as GitHub follows it.
        yield source.replace("](../docs/", "](../")
        return
    yield f"```python\n{source}\n```"
    for output in cell.get("outputs", ()):
        data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
        if "image/png" in data:
            name = f"{stem}-{len(pictures) + 1}.png"
            pictures[name] = base64.b64decode(data["image/png"])
            yield f"![The figure that the code above draws]({name})"
        else:
            text = data.get("text/plain") or "".join(output.get("text", ""))
            yield f"```text\n{text.rstrip()}\n```"
