"""Estimates and standard errors equal those that release e6325d3 gave."""

import json

import numpy as np
import pytest
import recorded_fits
from helpers import force_executor, sample_cases

RECORDED = json.loads(recorded_fits.RECORD.read_text())
NAMES = sample_cases([*recorded_fits.CASES], host=14, device=5)


@pytest.mark.sampled(4)
@pytest.mark.user_options
@pytest.mark.parametrize(("executor", "name"), NAMES)
def test_a_fit_keeps_its_numbers(executor, name, monkeypatch):
    force_executor(monkeypatch, executor)
    actual, expected = recorded_fits.compute_results(name), RECORDED[name]
    unit = np.array(expected["robust"])
    for key, values in expected.items():
        np.testing.assert_allclose(
            actual[key] / unit, values / unit, rtol=0, atol=1e-5, err_msg=key
        )
