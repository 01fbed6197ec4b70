import pickle
import sys
from importlib import import_module

import pytest
from helpers import run

from vkoga2l.compat.moved_classes import MOVED


def pickled_class(module, name):
    return f"cvkoga2l.{module}\n{name}\n.".encode()


@pytest.mark.parametrize("old", MOVED, ids=".".join)
def test_a_pickle_with_an_old_name_finds_the_new_class(old):
    module, name = MOVED[old]
    found = pickle.loads(pickled_class(*old))
    assert found is vars(import_module(f"vkoga2l.{module}"))[name]
    assert (found.__module__, found.__name__) == (f"vkoga2l.{module}", name)


def test_other_names_stay_unknown():
    with pytest.raises(AttributeError):
        pickle.loads(pickled_class("model.network", "Other"))
    with pytest.raises(ModuleNotFoundError):
        import_module("vkoga2l.model.net")


def test_a_pickle_may_be_the_first_to_import_the_package_which_needs_no_torch():
    code = f"""
import pickle, sys
pickle.loads({pickled_class("model.network", "Network")!r})
import vkoga2l.settings.loading, vkoga2l.compat.run_configs
print("torch" in sys.modules)"""
    done = run([sys.executable, "-c", code])
    assert done.stdout == "False\n", done.stderr
