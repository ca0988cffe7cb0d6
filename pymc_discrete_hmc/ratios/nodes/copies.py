"""A tensor put together from the elements of others."""

from collections.abc import Sequence

import numpy as np

from pymc_discrete_hmc.ratios.ir import expressions as ex
from pymc_discrete_hmc.ratios.ir.code import Code
from pymc_discrete_hmc.ratios.ir.layout import Layout
from pymc_discrete_hmc.ratios.ir.paths import dirty
from pymc_discrete_hmc.ratios.ir.tensors import Groups, Tensor
from pymc_discrete_hmc.ratios.nodes.stored import Stored


class Copies(Stored):
    """`origins` gives each element's position among the parts, flattened and joined."""

    def __init__(self, layout: Layout, parts: Sequence[Tensor], origins: np.ndarray) -> None:
        super().__init__(layout, origins.shape, parts[0].kind, ex.hull(x.bounds for x in parts))
        starts = np.cumsum([0] + [x.size for x in parts])
        self.inputs = parts
        self.readers = [Groups(layout, origins - starts[k], x.size) for k, x in enumerate(parts)]

    def update(self, code: Code) -> None:
        for x, readers in zip(self.inputs, self.readers, strict=True):
            for index in dirty(code, x.paths, x.shape):
                span = readers.span(ex.flatten(index, x.shape))
                with code.loop(*map(code.value, span), is_short=True) as entry:
                    self.put(code, readers.member(code.define(entry)), x.at(index))
