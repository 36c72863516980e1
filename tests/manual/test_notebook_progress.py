"""A wait in a real notebook is named, and leaves nothing in the saved file."""

import nbformat
from nbclient import NotebookClient

CELL = """
import time
from jaxsurrogate.support.progress import progress_bar
with progress_bar("Resampling", 4, True) as advance:
    advance(3)
    time.sleep(3)
"""


def test_progress_is_shown_and_then_taken_away():
    seen = []

    class Watching(NotebookClient):
        def process_message(self, message, *rest):
            seen.append(message["content"].get("data", {}).get("text/plain"))
            return super().process_message(message, *rest)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    (cell,) = Watching(notebook).execute().cells
    assert "Resampling… 75%" in seen
    assert [each.get("data") for each in cell.outputs] == [{"text/plain": ""}]
