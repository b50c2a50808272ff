"""Reading a kpfcp dataset as an input."""

from schemas.measures import MEASURE_TABLES
from schemas.run import RUN_FILE
from schemas.tables import TABLES
from transforms import storage
from transforms.corpora.containers.parquet_items import add_tables
from transforms.corpora.discovery.folders import enter_files
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.export.dataset_card import CARD_FILE
from transforms.storage.dataset import Dataset

_INPUT_TABLES = ("index", "audio", "survey", "segments")
"""The first of these that a dataset has gives its inputs."""
_OWN_NAMES = {*TABLES, *MEASURE_TABLES, RUN_FILE, "_work", "report.html", CARD_FILE}


def add_dataset(inputs: InputSet, folder: str, output: str | None) -> bool:
    """Add a dataset's rows, or return False if the folder is no dataset.

    Whatever else was put beside its own files is entered in the ledger, and so is left out.
    """
    dataset = Dataset(folder)
    if storage.is_special(f"{folder}/{RUN_FILE}") or not dataset.read_run():
        return False
    tables = next(filter(None, map(dataset.list_tables, _INPUT_TABLES)), [])
    infos = storage.stat_all(tables)
    others: list[storage.FileInfo] = []
    for url in (f"{folder}/{x}" for x in storage.list_names(folder) if x not in _OWN_NAMES):
        others += storage.walk(url) if storage.is_folder(url) else [storage.stat(url)]
    enter_files(inputs, [*infos.values(), *others], folder, output)
    add_tables(inputs, [infos[url] for url in tables])
    return True
