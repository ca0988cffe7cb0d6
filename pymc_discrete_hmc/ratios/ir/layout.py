"""Where things live in the buffer."""

from dataclasses import dataclass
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


class Layout:
    """The sites, and after them the regions that code has named so far."""

    def __init__(self, site_count: int) -> None:
        self.site_count = site_count
        self.end = STATE + site_count
        self.blocks: list[Region] = []

    def reserve(
        self, size: int, *, logged: bool = False, owner: Any = None, contents: Any = None
    ) -> Region:
        return Region(self, size, logged, owner, contents)

    def place(self, block: Region) -> int:
        address = -(-self.end // 8) * 8 if block.size >= 8 else self.end
        self.end = address + block.size
        self.blocks.append(block)
        return address

    def sites(self, first: int, size: int, owner: Any) -> Region:
        """Some of the sites, which lie before all blocks."""
        return Region(self, size, owner=owner, _address=STATE + first)

    @property
    def log_size(self) -> int:
        """The most that one move can log. The spare entry takes writes that are not kept."""
        logged = sum(block.size + block.repeats for block in self.blocks if block.logged)
        return 2 * (1 + self.site_count + logged)
