"""The packaged notebook, as a user gets it, from a clean kernel."""

import json
import sys

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

from hil.examples.gallery import NOTEBOOK
from pdeloop import Compensator, read_log


def executed(path, sockets):
    """The kernel is this Python's, whatever others are installed, and opens no network port."""
    kernel = AsyncKernelManager(
        kernel_name="python3",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        transport="ipc",
        ip=f"{sockets}/kernel",
    )
    assert kernel.kernel_spec.argv[0] in (sys.executable, "python")
    client = NotebookClient(nbformat.read(path, 4), kernel, resources={"metadata": {"path": path.parent}})
    return client.execute(cleanup_kc=True)


def test_the_notebook_goes_from_equations_to_a_logged_run(cli, tmp_path, control_folder, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert cli("new", "notebook").returncode == 0
    cells = executed(tmp_path / "notebook.ipynb", control_folder).cells
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.output_type == "stream"] == []
    assert sum("image/png" in output.data for output in outputs) == 6
    assert sum("text/html" in output.data for output in outputs) == 9
    assert not any("no summary" in output.data["text/plain"] for output in outputs)

    verdict, log = Compensator.load(tmp_path / "hoist.npz").verdict, read_log(tmp_path / "hoist.pdlog")
    assert verdict["verdict"] == "stable" and verdict["uncertainty"]["plants_tried"] > 1
    assert log.summary["stop_reason"] == "done"
    assert abs(log.y[-200:]).max() < 0.05 * abs(log.y).max()


def test_the_notebook_is_valid_and_stores_no_output():
    notebook = json.loads(NOTEBOOK.read_text())
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook["cells"])


def test_a_copy_of_the_notebook_overwrites_nothing(cli, tmp_path):
    assert cli("new", "notebook", "-o", "mine").returncode == 0
    assert (tmp_path / "mine.ipynb").read_bytes() == NOTEBOOK.read_bytes()
    assert "exists already" in cli("new", "notebook.ipynb", "-o", "mine").stderr
