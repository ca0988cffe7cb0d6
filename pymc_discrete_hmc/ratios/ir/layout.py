"""Where things live in the buffer."""

from dataclasses import dataclass, field
from typing import Any

from pymc_discrete_hmc.native.buffer import STATE


@dataclass(eq=False)
class Region:
    """A run of words. It gets its address when code first names it, so unused ones cost nothing.

    `owner` is the node that writes it. `contents` is what Python puts there instead: an array,
    a PyTensor variable, or a recipe for the address of a function.
    """

    layout: "Layout"
    size: int
    logged: bool = False
    owner: Any = None
    contents: Any = None
    repeats: int = 0  # log entries beyond one for each word
    _address: int | None = None

    @property
    def address(self) -> int:
        if self._address is None:
            self._address = self.layout.place(self)
        return self._address

    def __str__(self) -> str:
        return str(self.address)


@dataclass
class Layout:
    end: int = STATE
    blocks: list[Region] = field(default_factory=list)

    def reserve(
        self, size: int, *, logged: bool = False, owner: Any = None, contents: Any = None
    ) -> Region:
        return Region(self, size, logged, owner, contents)

    def place(self, block: Region, *, align: bool = True) -> int:
        address = -(-self.end // 8) * 8 if align and block.size >= 8 else self.end
        self.end = address + block.size
        self.blocks.append(block)
        return address

    def append(self, block: Region) -> None:
        """Place a block now, with no gap before it."""
        block._address = self.place(block, align=False)

    @property
    def log_size(self) -> int:
        """The most that one move can log. The spare entry takes writes that are not kept."""
        return 2 * (1 + sum(block.size + block.repeats for block in self.blocks if block.logged))
