"""What people look at: tables, charts, the diagram, the HTML report and the live page.

Python decides what is shown, as blocks. The browser only draws them, and sets every name as text.
"""

from typing import TYPE_CHECKING

from ..lazy import export_lazily

if TYPE_CHECKING:
    from .coalition.bid import show_bids
    from .coalition.settle import show_comparison
    from .terminal import print_blocks, print_table
else:
    __getattr__, __dir__ = export_lazily(
        __name__,
        {
            ".coalition.bid": ["show_bids"],
            ".coalition.settle": ["show_comparison"],
            ".terminal": ["print_blocks", "print_table"],
        },
    )

__all__ = ["print_blocks", "print_table", "show_bids", "show_comparison"]
