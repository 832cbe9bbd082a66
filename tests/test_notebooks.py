"""The notebooks run from top to bottom, in an empty folder, and are kept without outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# What each notebook's text tells its reader, checked in its own kernel.
CLAIMS = {
    "1-from-felled-trees": "assert 'had not converged' in results.verdicts['errors']",
    "2-from-a-scan": "assert abs(measured.loc['height_m'].astype(float).diff().iloc[-1]) < 0.2",
    "3-explore-a-parameter-set": "assert np.ptp(np.log(last_years['lambda times p2'])) < 0.2\n"
    "assert ranges.low.iloc[0] < 0.58 < ranges.high.iloc[0] < 0.66",
}


def test_every_notebook_is_run():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any("Open3D" in output.get("text", "") for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)  # As from a display.
