"""From a PEtab or SBML file to a folder with a deck and its data."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from qlest.errors import DeckError, Place, notify
from qlest.exchange import deck_text
from qlest.exchange.petab.deck import fit_deck
from qlest.exchange.petab.tables import read_problem
from qlest.exchange.sbml.file import MAX_BYTES
from qlest.exchange.sbml.reader import read_model
from qlest.files import read_bytes, refuse_overwrite, write_atomically
from qlest.report.layout import listed

DECK = "deck.yaml"
_END = 10  # SBML does not say how long to run


def import_file(source: Path, folder: Path, overwrite: bool = False) -> Path:
    """Write the deck for a PEtab problem's YAML file, or for an SBML model, and give its path."""
    inputs = [source]
    data: dict[str, list[str]] = {}
    try:
        if _is_xml(source):
            deck = _ivp_deck(source)
        else:
            problem = read_problem(source)
            deck, data = fit_deck(problem)
            inputs += problem.paths
    except DeckError as error:
        raise error if error.file else DeckError(error.cause, error.remedy, Place(str(source))) from None
    _write({**data, DECK: deck}, folder, inputs, overwrite)  # the deck last, so that it is never without data
    return folder / DECK


def _is_xml(source: Path) -> bool:
    # Whatever the encoding, the first mark of ASCII is the bracket.
    head = read_bytes(source, MAX_BYTES)[:1000]
    return head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def _ivp_deck(source: Path) -> list[str]:
    model = read_model(source)
    constants = deck_text.valued(model.constants, deck_text.formulas(model))
    remarks = [f"Imported from the SBML model {source.name}."]
    if lacking := [name for name in model.constants if name not in constants]:
        remarks.append(f"Left out, having no finite value and no use: {listed(lacking)}.")
        notify(remarks[-1])
    return [
        *deck_text.heading("ivp", model.title, remarks, model),
        f"domain: {{t: [0, {_END}]}}  # SBML does not say how long to run",
        *deck_text.model_lines(model),
        *deck_text.mapping("constants", constants),
    ]


def _write(files: Mapping[str, list[str]], folder: Path, inputs: list[Path], overwrite: bool) -> None:
    for path in (folder / name for name in reversed(list(files))):
        for source in inputs:
            refuse_overwrite(path, "the import", source)
        if not overwrite and (path.exists() or path.is_symlink()):
            raise DeckError(f"{path} exists already", "Choose another folder, or add --overwrite.")
    for name, lines in files.items():
        write_atomically(folder / name, "".join(f"{line}\n" for line in lines))
