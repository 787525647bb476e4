"""The physics engines. They know no robot.

Each is a module named as in `bipedjax.engines.ENGINES`, with `plant(walker, ground)`. It may also
have `require()`, which refuses a machine that cannot run it, and `notes(records)`, for the summary.
"""
