"""Ordinary mistakes of an operator, made against real servers through the command line and HTTP alone.

Each test first asserts that the harm of its case did not happen, and only then that dynrep said what was
wrong. So these tests can also show the harm: set `TEST_DYNREP_CODE` to a folder with an earlier release's
source, and they run that code.
"""
