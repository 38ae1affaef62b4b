"""The race on models and files that other people wrote."""
