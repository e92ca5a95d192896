"""The examples in the wireless code's docstrings are true, also those under a constant."""

import ast
import doctest
import inspect

import pytest

from common.wireless import access, floor, plan


@pytest.mark.parametrize("module", [access, floor, plan])
def test_the_examples_are_true(module):
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            names, path = dict(vars(module)), module.__file__
            runner.run(parser.get_doctest(node.value, names, module.__name__, path, node.lineno))
    assert runner.tries and not runner.failures
