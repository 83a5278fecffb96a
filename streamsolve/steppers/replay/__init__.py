"""Algorithms as plain loops. One is a generator that asks for passes, and its checkpoint is a log.

`run` is what an algorithm calls, `log` is what is saved, and `driver` runs one under the engine.
"""
