"""What a solve counts and shows.

The files are independent: `counters`, `history`, `verbose` and `progress_bar`.
"""
