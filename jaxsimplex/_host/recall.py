"""Answering points from what a box remembers or has in its journal, and adding the others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsimplex._host.batch import Batch
from jaxsimplex._host.memory import Value, digest_of, keys_of
from jaxsimplex._host.runner import Runner
from jaxsimplex._host.task import ContractError
from jaxsimplex._kernels.pairs import to_pairs
from jaxsimplex._plan.problem import CENTRE, PROBE


class RecallingRunner(Runner):
    """Memory holds only the user's own points, since no other comes again. A journal holds all."""

    def _form(self, leaves: Sequence[np.ndarray]) -> bytes | None:
        """Return a digest of all in the arguments but the numbers of their arrays."""
        kinds = [f"{x.dtype.name}{list(x.shape[1:])}" for x in leaves]
        args, kwargs = self.arguments(kinds)
        return digest_of((tuple(args), kwargs))

    def _prove_journal(self, form: bytes, like: Sequence[np.ndarray]) -> None:
        journal = self.simulator.journal
        if journal is None or (run := journal.unproven(form)) is None:
            return
        pairs = zip(run[0], like, strict=True)
        leaves = [_restored(stored, x) for stored, x in pairs]
        outcomes: list[Value | str] = []
        batch = self.batch(leaves, np.array([PROBE]))
        super().fill(batch, np.arange(1), lambda k, outcome, seconds: outcomes.append(outcome))
        journal.trust(form, run[1], outcomes[-1])

    def fill(self, batch: Batch, rows: np.ndarray, on_run: Any = None) -> None:
        memory, journal, leaves = self.simulator.memory, self.simulator.journal, batch.leaves
        own = (batch.roles == CENTRE) & (memory is not None)
        if journal is None and not own.any():
            return super().fill(batch, rows)
        if (form := self._form(leaves)) is None:
            if journal is None:
                return super().fill(batch, rows)
            raise ContractError(
                "journal cannot tell when the same arguments come again, since one of them cannot "
                "be pickled. Pass arrays, numbers and text, and let fun close over the rest."
            )
        self._prove_journal(form, leaves)
        sought = (rows if journal else np.flatnonzero(own)).tolist()
        keys, is_new = (
            dict(zip(sought, keys_of(form, leaves, sought), strict=True)),
            np.ones_like(own),
        )
        for k, key in keys.items():
            value = memory.value(key) if memory and own[k] else None
            value = value or (journal.value(key) if journal else None)
            if value and batch.takes(value):
                batch.put(k, value)
                is_new[k] = False
        self.simulator.tally.add(reused=int(np.count_nonzero(~is_new)))

        def keep(k: int, outcome: Value | str, seconds: float) -> None:
            if memory and own[k] and isinstance(outcome, Value):
                memory.keep_value(keys[k], outcome)
            if journal:
                journal.record(
                    keys[k],
                    form,
                    [to_pairs(np.asarray(x[k % len(x)])) for x in leaves],
                    outcome,
                    seconds,
                )

        return super().fill(batch, rows[is_new], keep)


def _restored(stored: Any, like: np.ndarray) -> np.ndarray:
    array = np.array(stored, like.real.dtype).ravel().view(like.dtype)
    return array.reshape(1, *like.shape[1:])
