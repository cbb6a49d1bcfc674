"""The `credit` command: credit for rows that are already there, from any trainer."""

import collections
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from uniopsd.config import Config, freeze
from uniopsd.credit import assign_credit, initial_controller, make_rows
from uniopsd.errors import UserError
from uniopsd.files import Record, read_records, user_path
from uniopsd.learn.methods import find_method
from uniopsd.store.rows import credit_fields, credit_inputs, link_turns, update_of
from uniopsd.store.run_folder import RunFolder

logger = logging.getLogger(__name__)

_MOST_PADDED_TOKENS = 2**29


def _shape(updates: Iterable[list[int]], rows: Sequence[dict[str, Any]]) -> tuple[int, int]:
    """One shape for all updates, so that credit compiles once."""
    height, width = max(map(len, updates)), max(len(row["gaps"]) for row in rows)
    if height * width > _MOST_PADDED_TOKENS:
        raise UserError(
            f"An update of {height:,} rows and a row of {width:,} tokens exceed "
            f"{_MOST_PADDED_TOKENS:,} padded tokens. Check that 'update' tells the updates apart."
        )
    return height, width


def credit_rows(records: Sequence[Record], config: Config) -> list[dict[str, Any]]:
    """The rows in their own order with credit added. The controller runs in order of update."""
    method, updates, rows = find_method(config.method), collections.defaultdict(list), []
    for index, record in enumerate(records):
        updates[update_of(record)].append(index)
        rows.append(credit_inputs(record, method.shapes_spans, method.reads))
    shape, controller, fields = _shape(updates.values(), rows), initial_controller(), {}
    for update, indices in sorted(updates.items()):
        if "turn" in method.reads:
            link_turns([records[i] for i in indices], [rows[i] for i in indices])
        columns = {name: [rows[index][name] for index in indices] for name in rows[0]}
        inputs = make_rows(**columns, shape=shape), controller, np.int32(update)
        credit, controller = jax.device_get(assign_credit(*inputs, method.advantage, config.credit))
        for place, index in enumerate(indices):
            fields[index] = credit_fields(credit, place, rows[index]["forced"])
    if len(updates) < max(updates):
        logger.warning("Some earlier updates are absent, so the controller has not seen them.")
    return [record.data | fields[index] for index, record in enumerate(records)]


def credit_files(paths: Sequence[str], overrides: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Credit for files of rows. A run's folder stands for its rows, method and constants."""
    config, files = freeze({}, overrides), []
    for path in paths:
        if not user_path(path).is_dir():
            files.append(path)
            continue
        folder = RunFolder.find(path)
        config, files = folder.config(overrides), [*files, *map(str, folder.row_files())]
    if not (records := [record for file in files for record in read_records(file)]):
        raise UserError(f"There are no rows in {', '.join(paths)}. Give one JSON object a line.")
    return credit_rows(records, config)
