"""Lets `serve` learn its sites' radio maps while it runs, as `settings` asks.

The runner's thread only queues its batches, and adopts what is handed to it. All else happens on the thread of `loop`,
which steps each `site` once a second. A site's `sample` records the walks and stores them, and its `models` follow the
shelf, whether the learner or `aisleway models` has changed it. The learner itself runs in a child process.
"""
