"""Running the examples in a docstring."""

import doctest
import inspect


def assert_examples_hold(name, public):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, name, None, None)
    said = []
    results = doctest.DocTestRunner().run(examples, out=said.append)
    assert not results.failed, "".join(said)
    assert results.attempted, f"{name} has no example"
