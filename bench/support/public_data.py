"""Fetching the real detector files."""


def fetch(mirror):
    raise NotImplementedError
