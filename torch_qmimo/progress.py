"""Keeps a pause that will not come again out of the progress bars' estimates."""

import sys


def leave_out_of_estimates(seconds: float) -> None:
    """Sets all open tqdm bars, Lightning's included, as if the last `seconds` had not passed."""
    if (module := sys.modules.get("tqdm")) is None:
        return
    for bar in list(module.tqdm._instances):
        if hasattr(bar, "start_t"):
            bar.start_t += seconds
            bar.last_print_t += seconds
