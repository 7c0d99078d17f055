"""Every public function says what it takes and returns, and has an example that is true."""

import doctest
import inspect

import jax
import numpy as np
import pandas as pd
import pytest

import gee2jax as gj
from gee2jax.backend import cache

SHARED_ARGUMENTS = "are those of"
"""A docstring may refer to another function for the arguments that both have."""


def walk_public_objects(name, api_object):
    if inspect.ismodule(api_object):
        for member in api_object.__all__:
            yield from walk_public_objects(f"{name}.{member}", getattr(api_object, member))
    elif inspect.isfunction(api_object):
        yield api_object, name
    elif inspect.isclass(api_object):
        if ">>>" in (api_object.__doc__ or ""):
            yield api_object, name
        for member, value in inspect.getmembers(api_object, inspect.isfunction):
            if not member.startswith("_") and value.__module__.startswith("gee2jax"):
                yield value, f"{name}.{member}"


PUBLIC = {name: api_object for api_object, name in dict(walk_public_objects("gj", gj)).items()}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_complete(name):
    api_object = PUBLIC[name]
    text, signature = inspect.getdoc(api_object) or "", inspect.signature(api_object)
    if SHARED_ARGUMENTS not in " ".join(text.split()):
        assert not [p for p in signature.parameters if p != "self" and f"{p}:" not in text]
    if inspect.isfunction(api_object) and signature.return_annotation is not None:
        assert "Returns:" in text
    assert ">>>" in text


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "gj.enable_cache":  # must not move the cache of the tests that follow
        monkeypatch.setattr(cache, "_enabled_directory", cache._enabled_directory)
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
    names = {"gj": gj, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), names, name, name, 0
    )
    executor = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    failed, attempted = executor.run(example)
    assert attempted and not failed
