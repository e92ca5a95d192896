"""Every public name is listed by `dir`, and has help that is complete and true."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from functools import cached_property

import pytest
from flwr.serverapp.strategy import Strategy

import relayfl

OUR_PACKAGES = ("relayfl", "common", "server", "client", "relay")
NAMES = {name: getattr(relayfl, name) for name in relayfl.__all__}
CALLABLES = {name: value for name, value in NAMES.items() if callable(value)}
MEMBERS = {
    f"{name}.{member}": value
    for name, kind in CALLABLES.items()
    if inspect.isclass(kind)
    for base in reversed(kind.__mro__)
    if base.__module__.partition(".")[0] in OUR_PACKAGES
    for member, value in vars(base).items()
    if not member.startswith("_")
}
PROPERTIES = {k: v for k, v in MEMBERS.items() if isinstance(v, property | cached_property)}
METHODS = {
    name: getattr(NAMES[name.partition(".")[0]], name.partition(".")[2])
    for name, value in MEMBERS.items()
    if inspect.isroutine(value) and name not in PROPERTIES
}
DOCUMENTED = CALLABLES | METHODS
WITH_EXAMPLES = {
    name: value
    for name, value in ({"relayfl": relayfl} | DOCUMENTED | PROPERTIES).items()
    if ">>>" in (value.__doc__ or "")
}


def help_of(value):
    """Return the value's own docstring. An inherited one would hide that it has none."""
    return inspect.cleandoc(value.__doc__ or "")


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)+)", text + "\n", re.MULTILINE)
    return found[1] if found else ""


def described_arguments(text):
    """Return the names under Args or Attributes. An entry such as `x, y:` describes both."""
    entries = section(text, "Args") + section(text, "Attributes")
    heads = re.findall(r"^    ([\w*][\w*, ]*):\s+\S", entries, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def arguments_of(value):
    if value is relayfl.Settings:  # docs/configuration.md has the keys, and a test checks that
        return {"keys"}
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"message"}
    names = inspect.signature(value).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def examples_in(value):
    return "".join(each.source for each in doctest.DocTestParser().get_examples(help_of(value)))


def test_dir_lists_the_public_names_and_imports_none_of_them():
    code = "import sys, relayfl; print(dir(relayfl)); print(sorted(sys.modules))"
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    listed, imported = map(ast.literal_eval, output.splitlines())
    assert listed == sorted(relayfl.__all__)
    assert not {"torch", "flwr", "numpy", "common"}.intersection(imported)


def test_the_packages_help_introduces_every_name():
    assert set(relayfl.__all__) <= set(re.findall(r"\w+", relayfl.__doc__))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_help_describes_each_argument(name):
    value = DOCUMENTED[name]
    assert help_of(value)
    assert arguments_of(value) - described_arguments(help_of(value)) == set()


@pytest.mark.parametrize("name", [n for n, v in DOCUMENTED.items() if not inspect.isclass(v)])
def test_the_help_describes_the_result(name):
    value = DOCUMENTED[name]
    has_result = inspect.signature(value).return_annotation not in (None, "None")
    assert bool(section(help_of(value), "Returns").strip()) == has_result


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_says_what_it_is(name):
    assert help_of(PROPERTIES[name])


@pytest.mark.parametrize("name", CALLABLES)
def test_a_name_has_an_example(name):
    assert examples_in(CALLABLES[name])


# Only Flower calls a strategy's abstract methods, so no example could show a user's call.
@pytest.mark.parametrize(
    "name", [name for name in METHODS if name.partition(".")[2] not in Strategy.__abstractmethods__]
)
def test_a_method_is_called_in_its_own_example_or_its_classes(name):
    kind, _, method = name.partition(".")
    assert f".{method}(" in examples_in(METHODS[name]) + examples_in(NAMES[kind])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_are_true(name, tmp_path, monkeypatch):
    """Examples that train are marked +SKIP. They must still parse, and use only public names."""
    monkeypatch.chdir(tmp_path)
    value = WITH_EXAMPLES[name]
    for node in ast.walk(ast.parse(examples_in(value))):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "relayfl":
            assert node.attr in relayfl.__all__
    test = doctest.DocTestParser().get_doctest(help_of(value), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(test).failed == 0
