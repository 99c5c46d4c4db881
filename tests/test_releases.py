"""What was written for a release, or stored by one, keeps working. See ``releases.py``."""

import copy
import json
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss

import tensorly_logistic as tlog
from tensorly_logistic._storage.migrations import _retagged
from tensorly_logistic._storage.schema import decoded
from tests import releases
from tests.helpers import as_released

pytestmark = pytest.mark.filterwarnings("ignore::tensorly_logistic.EmptySliceWarning")
CASES = {name: rest for name, *rest in releases.cases()}


def accepts_the_same_calls(new, old):
    positional = [[n for n, kind, _ in each if "POSITIONAL_O" in kind] for each in (new, old)]
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    names, required = {name for name, _, _ in new}, {name for name, _, needed in old if needed}
    named = [name for name, kind, _ in old if "VAR" not in kind]
    return (
        any(name.startswith("_") for name in named)
        or (  # such a constructor was private
            positional[0][: len(positional[1])] == positional[1]
            and (takes_any or names >= set(named))
            and all(name in required for name, kind, needed in new if needed and "VAR" not in kind)
        )
    )


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_public_name_takes_the_arguments_that_it_took(version):
    old = json.loads((releases.DATA / f"interface_{version}.json").read_text())
    listed = tlog.from_table(pd.DataFrame({"a": [0], "b": [0]}), ["a", "b"])
    new = releases.interface() | {f"ListedTensor.{name}": [] for name in vars(listed)}
    assert set(old) <= set(new)
    assert [name for name in old if not accepts_the_same_calls(new[name], old[name])] == []


@cache
def stored(version):
    return pickle.loads((releases.DATA / f"version_{version}.pickle").read_bytes())


def stored_names(version):
    prefix = f"version_{version}_folded_"
    return [path.stem.removeprefix(prefix) for path in sorted(releases.DATA.glob(f"{prefix}*"))]


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in (3, 4) for name in stored_names(version)]
)
def test_stored_models_answer_as_they_did(version, name, tmp_path):
    (_, tensor, known), old = CASES[name], stored(version)[name]
    tensor = tensor.copy(data=old["tensor"])
    fitted = [old["estimator"].decomposition_]
    if version > 3:
        fitted.append(tlog.load(releases.DATA / f"version_{version}_{name}.npz"))
    from_file = tlog.load(releases.DATA / f"version_{version}_folded_{name}.npz")
    tlog.save(old["folded"], tmp_path / "again", with_data=True)
    fitted.append(pickle.loads(pickle.dumps(fitted[0])))
    folded = [old["folded"], from_file, tlog.load(tmp_path / "again")]
    for models, expected in zip([fitted, folded], old["answers"], strict=True):
        for model in models:
            for key, found in releases.answers(model, tensor, known).items():
                if (name, key) == ("boolean_shared", "new slices"):  # they now get activities
                    assert log_loss(tensor.data.ravel(), found.ravel()) < log_loss(
                        tensor.data.ravel(), expected[key].ravel()
                    )
                    continue
                slack = 1e-3 if key == "new slices" else 1e-7  # those are solved for anew
                np.testing.assert_allclose(found, expected[key], rtol=slack, atol=slack)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_other_results_open_and_are_pickled_without_private_names(version):
    stored = pickle.loads((releases.DATA / f"version_{version}_results.pickle").read_bytes())
    again = pickle.dumps(stored["objects"])
    assert not re.search(rb"tensorly_logistic[.\w]*\._", again)
    for objects in (stored["objects"], pickle.loads(again)):
        for name, text in stored["texts"].items():
            # Later releases show further fields of a ranking, and lay a summary out differently.
            if (name, version) not in [("ranking", 2), ("ranking", 3)] and "Summary" not in text:
                assert as_released(objects[name]) == text, name
        assert objects["selection"].best.probabilities().shape == (12, 12, 5)
        assert tlog.deviance(objects["facts"], objects["selection"].best) > 0


@pytest.mark.parametrize("name", ["level", "level_slabs", "level_counts"])
def test_a_stored_level_is_still_one_and_hides_no_deviance(name):
    old = stored(4)[name]
    model = old["estimator"].decomposition_
    assert model.roles == old["roles"]
    shares = tlog.explained_deviance(old["tensor"], model)
    assert shares.marginal[:3].min() > 0
    assert shares.component_deviance[:3].max() < shares.null_deviance


def test_a_version_3_estimator_fits_again():
    old = stored(3)["pooled"]
    estimator, tensor = copy.deepcopy(old["estimator"]), old["tensor"]
    before = estimator.decomposition_.logits()
    np.testing.assert_allclose(estimator.fit_transform(tensor).logits(), before, atol=0.05)


@pytest.mark.parametrize("path", sorted(releases.DATA.glob("*.npz")), ids=lambda path: path.stem)
def test_a_file_with_any_array_cut_short_is_refused(path, tmp_path):
    arrays = dict(np.load(path))
    for name, array in arrays.items():
        if array.ndim and len(array) > 2 and not name.startswith("pool_scatter"):  # of any height
            np.savez(tmp_path / "cut.npz", **arrays | {name: array[:-1]})
            with pytest.raises(ValueError, match="truncated or damaged"):
                tlog.load(tmp_path / "cut.npz")


def test_a_new_file_knows_the_shape_of_every_array(tmp_path):
    tlog.save(tlog.load(releases.DATA / "version_3_folded_pooled.npz"), tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz"))
    name = "row_priors_0_scatter"
    np.savez(tmp_path / "cut.npz", **arrays | {name: arrays[name][:-1]})
    with pytest.raises(ValueError, match=f"{name} has shape"):
        tlog.load(tmp_path / "cut.npz")


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("2020", "A-DEC", "Y-DEC"),
        ("2020-01-01 03:00", "2H", "2h"),
        ("2020-01-01 03:05", "T", "min"),
        ("2020-01-01 03:05:09", "S", "s"),
        ("2020Q1", "Q-MAR", "Q-MAR"),
    ],
)
def test_periods_open_under_the_names_of_pandas_2_0(text, old, new):
    assert decoded(_retagged({"period": [text, old]}), {}) == pd.Period(text, new)
