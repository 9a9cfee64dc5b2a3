"""Piecewise-linear surfaces over temperature and SOC, and the penalties that keep them smooth."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from packtwin.estimators.compiled import Floats, Ints


@dataclass(frozen=True)
class Surface:
    """A function given by its values at the nodes, temperature first. An axis with one node is constant."""

    temperature_c: Floats
    soc: Floats

    @property
    def size(self) -> int:
        return len(self.temperature_c) * len(self.soc)

    def basis(self, temperature_c: Floats, soc: Floats) -> sparse.csr_array:
        """The matrix (points, size) that takes node values to values at the points."""
        rows, row_weights = _neighbours(self.temperature_c, temperature_c)
        nodes, node_weights = _neighbours(self.soc, soc)
        columns = (rows[:, :, None] * len(self.soc) + nodes[:, None, :]).ravel()
        weights = (row_weights[:, :, None] * node_weights[:, None, :]).ravel()
        starts = np.arange(len(soc) + 1) * rows.shape[1] * nodes.shape[1]
        return sparse.csr_array((weights, columns, starts), shape=(len(soc), self.size))

    def differences(self, by_temperature: int, by_soc: int) -> sparse.csr_array:
        """Differences of the given orders between neighbouring nodes."""
        across = np.diff(np.eye(len(self.temperature_c)), by_temperature, axis=0)
        along = np.diff(np.eye(len(self.soc)), by_soc, axis=0)
        return sparse.csr_array(np.kron(across, along))


def _neighbours(nodes: Floats, values: Floats) -> tuple[Ints, Floats]:
    if len(nodes) == 1:
        return np.zeros((len(values), 1), dtype=np.int64), np.ones((len(values), 1))
    position = np.interp(values, nodes, np.arange(len(nodes)))
    low = np.minimum(position.astype(np.int64), len(nodes) - 2)
    share = position - low
    return np.stack([low, low + 1], axis=1), np.stack([1 - share, share], axis=1)
