"""Run notebooks, and store them with their outputs.

Usage: python notebooks/refresh.py [NOTEBOOK...]. The default is all of this folder.
"""

import base64
import io
import pathlib
import re
import sys
import tempfile

import nbclient
import nbformat
from PIL import Image

MOST_BYTES = 500_000

_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
_LOCAL_PATH = re.compile(r"(?<![\w.:/])/(?:home|Users|tmp|var|usr|opt|work|root)/|\b[A-Z]:\\")


def executed(path, folder):
    """The notebook after a run in the folder, without what differs from one machine to the next."""
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    settings = {"timeout": 1800, "kernel_name": "python3", "record_timing": False}
    nbclient.NotebookClient(notebook, coalesce_streams=True, **settings).execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                # Progress bars and logs go. Warnings stay, without the file that they came from.
                output.text = "".join(_WARNING.findall(output.text.replace("\r", "\n")))
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


def with_palette(picture):
    """A PNG in base 64, with 256 colours. A plot looks the same, in a third of the space."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB"), io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def faults(notebook):
    """Why the notebook is not fit to be stored."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    texts = [output.get("text", "") for output in outputs]
    texts += [v for o in outputs for k, v in o.get("data", {}).items() if k.startswith("text/")]
    size = len(nbformat.writes(notebook).encode())
    if [cell.execution_count for cell in cells] != list(range(1, len(cells) + 1)) or not outputs:
        yield "it does not hold the outputs of one run from top to bottom"
    if any(output.output_type == "error" for output in outputs):
        yield "it holds an error"
    if any(map(_LOCAL_PATH.search, texts)):
        yield "an output holds a local path"
    if size >= MOST_BYTES:
        yield f"it has {size:,} bytes, and the limit is {MOST_BYTES:,}"


def main(*paths):
    failed = False
    for path in paths or sorted(pathlib.Path(__file__).parent.glob("*.ipynb")):
        with tempfile.TemporaryDirectory() as folder:
            notebook = executed(path, folder)
        if found := list(faults(notebook)):
            print(f"{path} was left as it was: {'; '.join(found)}.", file=sys.stderr)
            failed = True
        else:
            nbformat.write(notebook, path)
            print(f"Wrote {path}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
