from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pooled_bayes as pb
from pooled_bayes.parallel import repeat


def draw(item, rng):
    return item, rng.random()


def test_results_keep_their_order_and_ignore_the_executor():
    serial = repeat(draw, range(150), seed=1)
    with ThreadPoolExecutor(2) as executor:
        assert repeat(draw, range(150), seed=np.random.default_rng(1), executor=executor) == serial
    assert [item for item, _ in serial] == list(range(150))
    assert len({value for _, value in serial}) == 150
    assert repeat(draw, range(10), seed=1) == serial[:10]
    assert repeat(draw, range(10), seed=2) != serial[:10]
    assert repeat(draw, []) == []


def test_an_error_in_a_task_reaches_the_caller():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ZeroDivisionError):
        repeat(lambda item, rng: 1 / item, range(9), executor=executor)


def test_a_number_is_not_an_executor():
    with pytest.raises(pb.InputError, match="`executor`"):
        repeat(draw, range(3), executor=4)
