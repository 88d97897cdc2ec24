"""Runs plans: batches, statistics, stopping, checkpoints, devices and clusters.

The runner knows no radio. It sees trials that give numbers for each scheme and noise level.
"""
